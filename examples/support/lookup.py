"""A tool: its arguments come as JSON on standard input, and its answer goes to standard output."""

import json
import sys

ORDERS = {"12345": {"status": "shipped", "carrier": "post"}, "12346": {"status": "being packed"}}

order_id = str(json.load(sys.stdin).get("order_id"))
if order_id not in ORDERS:
    sys.exit(f"There is no order {order_id}.")
print(json.dumps(ORDERS[order_id]))
