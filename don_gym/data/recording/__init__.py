"""Recording a live env's steps, whatever its wrappers do to them."""
