"""Works out how a repo's projects are installed and checked. `search.py` lists the ecosystems."""
