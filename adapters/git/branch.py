"""A task's branch in the mirror, and its dealings with the origin: where it starts, and where it is published."""

from dataclasses import dataclass

from adapters.git.history import Conflict, History
from adapters.git.mirror import Mirror, TaskRefs
from adapters.git.origin import Origin, RemoteRefs
from adapters.git.runner import GitError, Identity
from domain.errors import BadInput, Refusal
from domain.receipts.receipt import Change
from domain.task.model import Base, Task
from domain.task.recipe import RECIPE_FILE, Recipe, read_recipe
from domain.text import name_some

# An empty repo's tasks all start from one and the same commit, so that each can be merged after the others.
_ROOT_AUTHOR = Identity("Shiftboss", "shiftboss@localhost")
_ROOT_DATE = "2000-01-01T00:00:00Z"


@dataclass(frozen=True)
class Branch:
    task: Task
    origin: Origin
    mirror: Mirror
    identity: Identity

    @property
    def refs(self) -> TaskRefs:
        return TaskRefs(self.task.alias)

    @property
    def ref(self) -> str:
        return self.refs.branch(self.task.branch)

    @property
    def history(self) -> History:
        return History(self.mirror.git, self.identity)

    async def visible(self) -> dict[str, str]:
        """The branches in the task's namespace."""
        return await self.mirror.refs(self.refs.branch())

    async def tip(self) -> str:
        """If its ref has expired, that is made again."""
        assert self.task.base is not None
        if not (tip := (await self.visible()).get(self.task.branch)):
            tip = (self.task.change or self.task.base).commit
            await self.mirror.set_refs({self.refs.head: self.ref, self.ref: tip})
        return tip

    async def open(self) -> tuple[Base, str]:
        """Makes the branch, or brings it up to date with the origin. Returns its base and its tip."""
        listing = await self.origin.list()
        listing.check_room_for(self.task.branch)
        base = self.task.base or await self._look_up_base(listing)
        tip = await self.tip() if self.task.base else base.commit
        refs = {self.refs.head: self.ref, self.ref: tip}
        await self.mirror.set_refs(
            refs | ({self.refs.branch(base.branch): base.commit} if base.branch else {})
        )
        return base, await self.catch_up(listing, base, tip)

    async def catch_up(self, listing: RemoteRefs, base: Base, tip: str) -> str:
        """Merges in what people pushed to the published branch."""
        published, base_tip = (
            listing.branches.get(self.task.branch),
            listing.branches.get(base.branch or ""),
        )
        if not published:
            return tip
        await self.mirror.update(self.origin, listing, [published, base_tip])
        seen = {
            self.refs.seen("published"): published,
            self.refs.seen("base"): base_tip or base.commit,
        }
        if (
            self.task.pull and base.branch and base_tip
        ):  # the agent may have a conflict with it to resolve
            seen[self.refs.branch(base.branch)] = base_tip
        await self.mirror.set_refs(seen)
        # In review a branch is often rebased. If none of our work is unpublished, that is taken as it is.
        if (
            self.task.pull
            and tip == self.task.delivered_commit
            and await self.history.contains(published, base.commit)
        ):
            tip = published
        try:
            merged = await self.history.merge(
                tip, published, f"Merge the published {self.task.branch}"
            )
        except Conflict as conflict:
            raise Refusal(
                f"Commits pushed to the origin's `{self.task.branch}` conflict with the agent's, in "
                f"{name_some(conflict.paths)}. Both are kept. Run `shiftboss checkout {self.task.alias} --detach`, "
                "merge the published branch, push the result to it, and retry."
            ) from None
        await self.mirror.set_refs({self.ref: merged})
        return merged

    async def withdraw(self) -> None:
        """Deletes the published branch. All that it held stays in the mirror."""
        listing = await self.origin.list()
        if not (published := listing.branches.get(self.task.branch)):
            return
        await self.mirror.update(self.origin, listing, [published])
        own = (await self.visible()).get(self.task.branch)
        if not (own and await self.history.contains(own, published)):
            await self.mirror.set_refs(
                {self.refs.branch(f"kept/deleted-{published[:8]}"): published}
            )
        await self.origin.delete(self.mirror.path, self.task.branch, published)

    async def measure(self, base: Base, commit: str) -> Change:
        """If a person merged a newer base into the branch, its changes are not the task's."""
        base_tip = (await self.mirror.refs(self.refs.seen())).get("base")
        fork = base_tip and await self.history.common_ancestor(commit, base_tip)
        newer = fork and await self.history.contains(fork, base.commit)
        return await self.history.measure(fork if fork and newer else base.commit, commit)

    async def recipe_at(self, commit: str) -> Recipe:
        content = await self.mirror.top_level_file(commit, RECIPE_FILE)
        return read_recipe(content, f"The base's {RECIPE_FILE}") if content else Recipe()

    async def _look_up_base(self, listing: RemoteRefs) -> Base:
        spec = self.task.spec
        wanted: str | None
        if spec.base_commit:
            branch, wanted = spec.base if spec.base in listing.branches else None, spec.base_commit
        else:
            branch, wanted = listing.choose_base(spec.base)
        commit = (
            await self._fetch_base(listing, wanted) if wanted else await self._root_commit(listing)
        )
        return Base(
            commit=commit, branch=branch, recipe=spec.repo_file or await self.recipe_at(commit)
        )

    async def _fetch_base(self, listing: RemoteRefs, wanted: str) -> str:
        missing = BadInput(
            f"The base `{wanted}` is not in the repo. Give a branch, a tag or a commit that is."
        )
        if len(wanted) != (64 if listing.object_format == "sha256" else 40):
            await self.mirror.update(self.origin, listing, listing.branches.values(), tags=True)
            if found := self.mirror.path.exists() and await self.history.resolve(
                f"{wanted}^{{commit}}"
            ):
                return found
            raise missing
        try:
            await self.mirror.update(self.origin, listing, [wanted], tags=True)
        except GitError as error:
            if "not our ref" in error.said:
                raise missing from None
            raise
        return await self.mirror.commit_of(wanted)

    async def _root_commit(self, listing: RemoteRefs) -> str:
        await self.mirror.update(self.origin, listing, [])
        git = self.mirror.git.given(GIT_AUTHOR_DATE=_ROOT_DATE, GIT_COMMITTER_DATE=_ROOT_DATE)
        return await History(git, _ROOT_AUTHOR).commit(await git.line("mktree"), [], "Start\n")
