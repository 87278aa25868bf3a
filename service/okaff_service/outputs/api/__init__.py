"""The HTTP sidecar. No other package imports `fastapi`."""
