"""The server that is shared by the tests which need no config of their own."""

import contextlib

from tests.support.pipelines import PIPELINES
from tests.support.vendors import VENDORS

SHARED_CONFIG = """
[orchestrator]
max_running = 8

[providers.main]
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
[models.default]
provider = "main"
name = "vendor/big"
[models.small]
provider = "main"
name = "vendor/small"
input_usd_per_mtok = 1000
cached_usd_per_mtok = 100
output_usd_per_mtok = 10_000
[models.known]
provider = "main"
name = "gpt-4o"

[providers.responses]
api = "responses"
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
[providers.anthropic]
api = "anthropic"
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
drop = ["seed"]
[models]
chat = {{ provider = "main", name = "real-chat" }}
responses = {{ provider = "responses", name = "real-responses" }}
anthropic = {{ provider = "anthropic", name = "real-anthropic" }}
tiny = {{ provider = "main", name = "tiny", context_tokens = 8000 }}
claude = {{ provider = "anthropic", name = "claude-sonnet-5-5", context_tokens = 12000 }}
gpt = {{ provider = "responses", name = "gpt-6.1-sol", context_tokens = 12000 }}
openrouter = {{ provider = "main", name = "anthropic/claude-sonnet-5.5", context_tokens = 12000 }}
gemini = {{ provider = "main", name = "gemini-3.5-flash", context_tokens = 12000 }}
deepseek = {{ provider = "main", name = "deepseek-chat", context_tokens = 12000 }}
deployed = {{ provider = "anthropic", name = "deployment-7" }}

[agents.forgetful]
harness = "builtin"
model = "tiny"
tools = ["run"]
max_turns = 45
{on_each_vendor}
[agents.impatient]
harness = "shell"
stall_seconds = 10  # its start counts as silence, and takes seconds on a busy machine

[tools.echo]
kind = "command"
command = ["cat"]

[agents.recorder]
harness = "command"
command = ["./recorder", "{{prompt}}", "{{prompt_file}}"]
env = {{ FLAVOUR = "mint" }}
[agents.deaf]
harness = "command"
command = ["touch", "done.txt"]
[agents.missing]
harness = "command"
command = ["no-such-program"]
"""
VENDOR_AGENTS = """
[agents.worker-on-{vendor}]
harness = "builtin"
model = "{vendor}"
tools = ["run"]
[agents.bot-on-{vendor}]
harness = "builtin"
model = "{vendor}"
tools = ["echo"]
"""
RECORDER = (
    '#!/bin/sh\nprintf %s "$1" > argument; cp "$2" file; cat > stdin; echo "$FLAVOUR" > flavour\n'
)


@contextlib.contextmanager
def shared_server(kind, parent, provider, **options):
    """Runs a `Stack` or an `InProcess`, whose user's git settings are as awkward as can be."""
    folder = parent / "a stack: é"
    variables = {
        "AWS_SECRET_ACCESS_KEY": "aws-secret",
        "PROVIDER_KEY": "provider-secret",
        "GIT_DIR": "/nowhere",
    }
    on_each_vendor = "".join(VENDOR_AGENTS.format(vendor=vendor) for vendor in VENDORS)
    config = SHARED_CONFIG.format(provider=provider.url, on_each_vendor=on_each_vendor)
    config += PIPELINES
    with contextlib.closing(kind(folder, config, **options, **variables)) as server:
        (folder / "recorder").write_text(RECORDER)
        (folder / "recorder").chmod(0o755)
        _make_git_awkward(server.home)
        yield server.up()
        assert "Traceback" not in server.output


def _make_git_awkward(home):
    (home / "hooks").mkdir()
    for name in (
        "pre-commit",
        "pre-push",
        "pre-receive",
        "reference-transaction",
        "post-merge",
        "pre-merge-commit",
    ):
        (home / "hooks" / name).write_text(
            '#!/bin/sh\ncase "$PWD" in */mine) exit 0;; esac\nexit 1\n'
        )
        (home / "hooks" / name).chmod(0o755)
    (home / ".gitconfig").write_text(
        f'[core]\nhooksPath = "{home}/hooks"\n[commit]\ngpgSign = true\n[push]\ngpgSign = true\n'
        "[gpg]\nprogram = false\n[merge]\nverifySignatures = true\nff = false\n[safe]\n"
        "bareRepository = explicit\n"
        "[diff]\nexternal = false\n[color]\nui = always\n"
    )
