"""Models, estimators and controllers for use without Python: as C, as an FMU, or as ONNX.

A ``Block`` describes one step in plain NumPy. ``tracing`` turns that into a ``graph``, from which each
format is written.
"""
