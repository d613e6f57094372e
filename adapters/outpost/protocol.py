"""Names the strings that pass between the server and an outpost.

The values are fixed. An outpost outlives an upgrade of the server, and a fleet member is upgraded
separately, so each side must understand what an older release sends.
"""

from typing import Final

# Kinds of process: the `kind` of a ProcessSpec.
RECEIVE_CLONE: Final = "arrive"  # done by the outpost itself, with no supervisor
CLONE_COMMAND: Final = "chore"  # one of the clone commands below
SHELL_COMMAND: Final = "command"
SHELL_SCRIPT: Final = "script"
FILE_TOOL: Final = "file_tool"
AGENT_TURN: Final = "turn"
OPEN_IMAGE: Final = "image"  # all later processes of the site run in this image
INSTALL: Final = "install"
HOLD_NETWORK: Final = "network"  # all later processes of the workspace share this one's network
# The first release knows none of these.
ENVIRONMENT_KINDS: Final = (OPEN_IMAGE, INSTALL, HOLD_NETWORK)

# A shell command that does nothing until it is ended.
SLEEP_FOR_EVER: Final = "while sleep 3600; do :; done"

# Clone commands: the `name` in the details of a CLONE_COMMAND.
MARK_SETUP_FILES: Final = "mark"
PACK_CHANGES: Final = "leave"
PUSH_CHECKPOINT: Final = "checkpoint"

# The key, in the details of an AGENT_TURN, of the messages that are new to the agent.
NEW_MESSAGES_KEY: Final = "news"

# Keys in the JSON documents that the two sides exchange.
SPEC_KEY: Final = "order"  # a job's ProcessSpec
SILENCE_LIMIT_KEY: Final = "patience"  # seconds without a call after which the server gives up

# Streams: what an outpost uploads for a job.
LOG_STREAM: Final = "log"
JOURNAL_STREAM: Final = "journal"
ARCHIVE_STREAM: Final = "parcel"

# The server's routes. All but the first are relative to the first.
ATTEMPT_ROUTE: Final = "/outpost/{alias}"
ARCHIVE_ROUTE: Final = "/parcel"
JOB_LIST_ROUTE: Final = "/jobs?after={version}"
JOB_ROUTE: Final = "/jobs/{job}"
UPLOAD_ROUTE: Final = "/jobs/{job}/{stream}?offset={offset}"
EXIT_ROUTE: Final = "/jobs/{job}/exit"

# Starts the line in which an SSH host says why its tasks share its network.
SHARED_NETWORK_LINE: Final = "shared network: "

# Modules that are started by name.
OUTPOST_MODULE: Final = "adapters.outpost.program"
CLONE_COMMANDS_MODULE: Final = "adapters.outpost.clone_commands"
