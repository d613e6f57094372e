"""One repo of the stand-in for GitHub: what people do to it, and its API operations."""

from datetime import datetime

from tests.support.forge import ACCESS, Project, summary, tips_in
from tests.support.github_ci import Ci
from tests.support.github_merging import Merging
from tests.support.github_operations import (
    IDS,
    found,
    invalid,
    locked,
    now,
    serves,
    user,
    written,
    written_body,
)
from tests.support.github_reviews import Reviews
from tests.support.repos import Repo


class GitHubProject(Project, Ci, Merging, Reviews):
    """A pull request is an issue with more fields.

    Each answer keeps the fields that its schema has.
    """

    def __init__(self, forge, password, name=None):
        super().__init__(forge, password, name)
        self.bare = Repo.make(forge.folder / self.name, files={}, options=["--bare"])
        self._issues, self._comments, self._branches, self._hooks = {}, {}, {}, []
        self._statuses, self._checks, self._runs = {}, {}, {}
        self._repo = {
            "id": next(IDS),
            "name": self.name,
            "full_name": self.full_name,
            "owner": user("owner"),
        }
        self._repo |= {
            "private": True,
            "html_url": self.url,
            "clone_url": self.clone_url,
            "default_branch": "main",
        }
        self._start_merging()

    # What people do

    def hook(self, url, secret):
        self._hooks.append((url, secret))

    @locked
    def open_issue(self, title, body, labels=(), by="writer"):
        issue = self._new_issue("issues", title, body, by)
        added = [self._add_label(issue, name, by) for name in labels]
        self._announce(issue, "opened", by)
        for label in added:
            self._announce(issue, "labeled", by, label=label)
        return issue["number"]

    @locked
    def label(self, number, name, by="writer"):
        issue = self._issue(number)
        if all(label["name"] != name for label in issue["labels"]):
            self._announce(issue, "labeled", by, label=self._add_label(issue, name, by))

    @locked
    def close(self, number):
        self._set_state(self._issue(number), "closed", "writer")

    @locked
    def reopen(self, number):
        self._set_state(self._issue(number), "open", "writer")

    @locked
    def set_changed_at(self, number, moment):
        self._issue(number)["updated_at"] = f"{moment:%Y-%m-%dT%H:%M:%SZ}"

    @locked
    def issue_state(self, number):
        return self._issue(number)["state"]

    @locked
    def comment(self, number, text, by="writer"):
        return self._create_comment(by, number, text)["html_url"]

    @locked
    def comments(self, number):
        return [comment["body"] for comment in self._list_comments("writer", number)]

    @locked
    def pulls(self):
        return [
            summary(pull, pull["head"]["ref"])
            for pull in self._list_pulls("writer", "all", direction="asc")
        ]

    @locked
    def open_pull(self, branch, title, body, by="writer", base="main"):
        return summary(self._create_pull(by, branch, base, title, body), branch)

    # The API

    @serves("issues/list-for-repo")
    def _list_issues(self, by, state, sort="created", direction="desc", since=None, labels=""):
        wanted = set(filter(None, labels.split(",")))
        issues = [
            issue
            for issue in _since(self._issues.values(), since)
            if state in ("all", issue["state"])
        ]
        issues = [
            issue for issue in issues if wanted <= {label["name"] for label in issue["labels"]}
        ]
        return sorted(
            issues,
            key=lambda issue: (issue[f"{sort}_at"], issue["number"]),
            reverse=direction == "desc",
        )

    @serves("issues/get")
    def _get_issue(self, by, issue_number):
        return self._issue(issue_number)

    @serves("issues/list-events")
    def _list_events(self, by, issue_number):
        return self._issue(issue_number)["events"]

    @serves("issues/list-comments")
    def _list_comments(self, by, issue_number, since=None):
        issue = self._issue(issue_number)
        return [
            comment
            for comment in _since(self._comments.values(), since)
            if comment["issue"] is issue
        ]

    @serves("issues/create-comment", 201)
    def _create_comment(self, by, issue_number, body):
        issue = self._issue(issue_number)
        comment = written(by, body, f"{issue['html_url']}#issuecomment-") | {
            "issue": issue,
            "issue_url": issue["url"],
        }
        self._comments[comment["id"]] = comment
        issue.update(updated_at=now(), comments=issue["comments"] + 1)
        sent = {
            "issue": self._shaped("issues/get", issue),
            "comment": self._shaped("issues/get-comment", comment),
        }
        self._send("issue_comment", by, action="created", **sent)
        return comment

    @serves("issues/get-comment")
    def _get_comment(self, by, comment_id):
        return found(self._comments.get(comment_id))

    @serves("issues/update-comment")
    def _update_comment(self, by, comment_id, body):
        comment = self._get_comment(by, comment_id)
        comment.update(written_body(body), updated_at=now())
        return comment

    @serves("repos/get-collaborator-permission-level")
    def _get_permission(self, by, username):
        access = "none" if username.endswith("[bot]") else found(ACCESS.get(username))
        return {
            "permission": access,
            "role_name": access,
            "user": user(username) | {"role_name": access},
        }

    @serves("pulls/list")
    def _list_pulls(self, by, state, sort="created", direction=None, head="", base=None):
        direction = direction or ("desc" if sort == "created" else "asc")
        pulls = [
            issue for issue in self._list_issues(by, state, sort, direction) if "head" in issue
        ]
        pulls = [pull for pull in pulls if base in (None, pull["base"]["ref"])]
        # A bare branch is ignored.
        return [pull for pull in pulls if ":" not in head or pull["head"]["label"] == head]

    @serves("pulls/create", 201)
    def _create_pull(
        self, by, head, base, title=None, body=None, draft=False, maintainer_can_modify=False
    ):
        head = head.removeprefix("owner:")
        for field, is_valid in (
            ("head", head in self._branches),
            ("base", base in self._branches),
            ("title", title),
        ):
            if not is_valid:
                raise invalid(code="invalid", field=field)
        if self._list_pulls(by, "open", head=f"owner:{head}", base=base):
            raise invalid(code="custom", message=f"A pull request already exists for owner:{head}.")
        if not self.bare.git("rev-list", "-1", f"{self._branches[base]}..{self._branches[head]}"):
            raise invalid(code="custom", message=f"No commits between {base} and {head}")
        pull = self._new_issue("pull", title, body, by)
        pull |= {
            "head": self._end(head),
            "base": self._end(base),
            "draft": draft,
            "merged": False,
            "reviews": [],
            "queue_events": [],
        }
        pull["pull_request"] = {"html_url": pull["html_url"], "merged_at": None}
        self._refresh(pull)
        self._announce(pull, "opened", by)
        return pull | {"mergeable": None, "mergeable_state": "unknown"}

    @serves("pulls/get")
    def _get_pull(self, by, pull_number):
        pull = self._pull(pull_number)
        return pull | self._mergeability(pull)

    @serves("pulls/update")
    def _update_pull(self, by, pull_number, state=None, title=None, body=None, base=None):
        pull = self._pull(pull_number)
        if base is not None:
            self._retarget(pull, base, by)
        self._set_state(pull, state or pull["state"], by)
        pull.update(
            {} if body is None else written_body(body),
            title=title or pull["title"],
            updated_at=now(),
        )
        return pull

    # What follows from either

    def follow_branches(self, by):
        old, self._branches = self._branches, tips_in(self.bare.git("ls-remote", "--heads", "."))
        for branch in sorted({branch for branch, _ in old.items() ^ self._branches.items()}):
            before, after = old.get(branch, "0" * 40), self._branches.get(branch, "0" * 40)
            change = {"created": branch not in old, "deleted": branch not in self._branches}
            self._send("push", by, ref=f"refs/heads/{branch}", before=before, after=after, **change)
            for pull in self._list_pulls(by, "open"):
                if not {pull["head"]["ref"], pull["base"]["ref"]} <= self._branches.keys():
                    self._set_state(pull, "closed", by)
                elif branch in (pull["head"]["ref"], pull["base"]["ref"]):
                    self._refresh(pull)
                    if branch == pull["head"]["ref"]:
                        self._leave_queue(pull, "manual")
                        self._announce(pull, "synchronize", by, before=before, after=after)

    def _retarget(self, pull, base, by):
        old, head = pull["base"], pull["head"]
        if pull["state"] != "open":
            message = "Cannot change the base branch of a closed pull request."
            raise invalid(code="invalid", field="base", message=message)
        if base not in self._branches:
            message = f"Proposed base branch '{base}' was not found"
            raise invalid(code="invalid", field="base", message=message)
        if base == old["ref"]:
            return
        if self._list_pulls(by, "open", head=head["label"], base=base):
            raise invalid(code="invalid", field="base", message="A pull request already exists.")
        if not self.bare.git("rev-list", "-1", f"{self._branches[base]}..{head['sha']}"):
            raise invalid(code="invalid", field="base", message="There are no new commits.")
        self._leave_queue(pull, "manual")
        pull["base"] = self._end(base)
        self._refresh(pull)
        changes = {"base": {"ref": {"from": old["ref"]}, "sha": {"from": old["sha"]}}}
        self._announce(pull, "edited", by, changes=changes)

    def _refresh(self, pull):
        pull.update(head=self._end(pull["head"]["ref"]), base=self._end(pull["base"]["ref"]))
        self.bare.git("update-ref", f"refs/pull/{pull['number']}/head", pull["head"]["sha"])
        merge = self.bare.git(
            "merge-tree", "--write-tree", pull["base"]["sha"], pull["head"]["sha"], check=False
        )
        is_clean = merge.returncode == 0
        pull.update(
            tree=merge.stdout.strip(),
            mergeable=is_clean,
            mergeable_state="clean" if is_clean else "dirty",
            is_computing=self._is_slow,
        )

    def _end(self, branch):
        return {
            "ref": branch,
            "label": f"owner:{branch}",
            "sha": self._branches[branch],
            "repo": self._repo,
        }

    def _new_issue(self, kind, title, body, by):
        number = len(self._issues) + 1
        issue = written(by, body or None, "") | {
            "number": number,
            "title": title,
            "state": "open",
            "comments": 0,
        }
        issue |= {"html_url": f"{self.url}/{kind}/{number}", "labels": [], "events": []}
        issue["url"] = f"{self.forge.url}{self.forge.api}/repos/{self.full_name}/issues/{number}"
        self._issues[number] = issue
        return issue

    def _add_label(self, issue, name, by):
        issue["labels"].append(label := {"name": name, "color": "ededed"})
        event = {
            "id": next(IDS),
            "event": "labeled",
            "actor": user(by),
            "label": label,
            "created_at": now(),
        }
        issue["events"].append(event)
        return label

    def _set_state(self, issue, state, by):
        if issue["state"] == state:
            return
        if state == "open" and "head" in issue:
            if issue["merged"] or issue["head"]["ref"] not in self._branches:
                raise invalid(code="custom", field="state", message="state cannot be changed.")
            self._refresh(issue)
        self._leave_queue(issue, "manual")
        issue.update(state=state, closed_at=now() if state == "closed" else None)
        self._announce(issue, "closed" if state == "closed" else "reopened", by)

    def _announce(self, issue, action, by, **more):
        issue["updated_at"] = now()
        if "head" in issue:
            pull = self._shaped("pulls/get", issue)
            self._send(
                "pull_request", by, action=action, number=issue["number"], pull_request=pull, **more
            )
        else:
            self._send("issues", by, action=action, issue=self._shaped("issues/get", issue), **more)

    def _send(self, event, by, **payload):
        for url, secret in self._hooks:
            self.forge.deliver(
                url, secret, event, payload | {"repository": self._repo, "sender": user(by)}
            )

    def _shaped(self, name, value):
        return self.forge.description.shaped(name, value)

    def _issue(self, number):
        return found(self._issues.get(number))

    def _pull(self, number):
        return found("head" in self._issue(number) and self._issue(number))


def _since(items, since):
    moment = datetime.fromisoformat
    return [item for item in items if not since or moment(item["updated_at"]) >= moment(since)]
