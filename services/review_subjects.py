"""Works out from a code review's trigger what is to be reviewed."""

import re

from domain.code_review.findings import Subject, Trigger
from domain.config import Config
from domain.errors import BadInput
from domain.text import plain, redact, shorten
from services.task_drafts import existing_repo

# What follows a forge's address in a pull request's URL. The groups are the project and the number.
_PULL_REQUEST_PATH = re.compile(r"/([\w-][\w.-]*/[\w.-]*[\w-])/pulls?/([0-9]{1,9})([/?#].*)?")


def review_subject(trigger: Trigger, config: Config) -> Subject:
    """Returns what a trigger asks to have reviewed: a pull request, or a range of commits."""
    if trigger.pr_url:
        return _pull_request_subject(trigger.pr_url, config).but(post=trigger.post)
    repo = trigger.repo or config.orchestrator.default_repo
    if not (repo and trigger.head):
        raise BadInput(
            "The trigger needs a `pr_url`, or a `repo` with a `head` and perhaps a `base`."
        )
    if trigger.post:
        raise BadInput("Only a pull request's review can be posted. Give its `pr_url`.")
    repo = existing_repo(repo, config)
    address = redact(config.repo(repo).url)
    return Subject(repo=repo, address=address, base=trigger.base, head=trigger.head)


def _pull_request_subject(url: str, config: Config) -> Subject:
    """Finds the forge, the project and the number in a pull request's URL.

    The URL is only parsed. Whatever is fetched comes from the forge's own configured address.
    """
    for forge_name, forge in config.forges.items():
        match = _PULL_REQUEST_PATH.fullmatch(url[len(forge.url) :])
        if forge.hosts(url) and match:
            project = match[1]
            number = int(match[2])
            repo = config.repo_at(forge_name, project)
            return Subject(
                repo=repo,
                address=redact(config.repo(repo).url),
                url=f"{forge.url}/{project}/pulls/{number}",
                forge=forge_name,
                project=project,
                number=number,
            )
    raise BadInput(
        f"{shorten(plain(redact(url)), 300)} is not a pull request on a configured forge. "
        "Add one under [forges]."
    )
