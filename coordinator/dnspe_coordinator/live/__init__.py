"""The coordinator of a live network: it archives what the sensors deliver, links them, and watches their health."""
