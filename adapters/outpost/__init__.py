"""An outpost runs one attempt's processes on another machine, as the server instructs.

Every module here but `ssh` uses only the standard library, because this code is sent to hosts that
have nothing but Python and git.
"""
