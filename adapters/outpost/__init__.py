"""An outpost runs one attempt's processes on another machine, on the server's orders.

All but `ssh` uses the standard library only, because it is sent to hosts that have nothing but Python and git.
"""
