"""Calls model providers: the gateway, the wire formats, prices and errors."""
