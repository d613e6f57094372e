"""Scripts that pass the limits of `SMALL`, each by a bounded amount."""

SMALL = "memory_mb = 100\nmax_processes = 30\ndisk_mb = 20\n"


def holding(mebibytes, seconds=60):
    return f"python3 -c 'import time; held = b\"x\" * ({mebibytes} << 20); time.sleep({seconds})'"


HOGS = {
    "memory_mb": f"for part in 1 2 3 4; do {holding(50)} & done; wait",
    "max_processes": "for one in $(seq 60); do sleep 60 & done; wait",
    "disk_mb": "head -c 40M /dev/zero > ~/junk; sleep 60",
}
