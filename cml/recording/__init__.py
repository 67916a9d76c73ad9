"""Recording a plain function once, and replaying it with exact derivatives."""
