"""Logs as people save them, read into Transitions.

``reader`` runs the stages, and ``columns`` holds what they hand to each other.

1. Bytes to lines: ``decoding``.
2. Lines or stored arrays to named columns: ``header``, ``delimited``, ``arrays``.
3. Columns to signals in time: ``signals`` picks them; ``numerals``, ``dates`` and ``times`` parse them.
4. Signals to rows, and rows to runs: ``signals`` joins them and ``table`` splits them.

Minari data sets need only the last step: ``episodes``.
"""
