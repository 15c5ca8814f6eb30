"""The live page and the report, which share one template and one script."""
