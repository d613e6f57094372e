"""Manages a task's branch in the mirror, and how it follows the origin."""

from collections.abc import Set
from dataclasses import dataclass, replace

from adapters import disk
from adapters.concurrency import in_thread
from adapters.git import lfs_transfer
from adapters.git.bases import Bases
from adapters.git.history import Conflict, History
from adapters.git.mirror import Mirror, TaskRefs
from adapters.git.origin import Origin
from adapters.git.origin_view import OriginView
from adapters.git.rebase import rebase
from adapters.git.remote_refs import RemoteRefs
from adapters.git.runner import GitError, Identity
from domain.errors import BadInput, Refusal
from domain.receipts.receipt import Change
from domain.task.model import Task
from domain.task.recipe import Recipe
from domain.task.spec import Base
from domain.text import list_some


@dataclass(frozen=True)
class Branch:
    """A task's branch, which lives in the mirror and is published to the origin."""

    task: Task
    origin: Origin
    mirror: Mirror
    identity: Identity
    signs_off: bool = False  # the repo's `sign_off`

    @property
    def refs(self) -> TaskRefs:
        return TaskRefs(self.task.alias)

    @property
    def ref(self) -> str:
        """The full name of the branch's ref in the mirror."""
        return self.refs.branch(self.task.branch)

    @property
    def history(self) -> History:
        return History(self.mirror.git, self.identity)

    @property
    def sign_off_line(self) -> str:
        """The last line of a signed-off commit's message, or nothing if the repo asks for none."""
        return f"{self.identity.sign_off}\n" if self.signs_off else ""

    def commit_message(self, subject: str) -> str:
        """Returns a commit message with this subject and a trailer that names the task."""
        return f"{subject}\n\nShiftboss-Task: {self.task.id}\n"

    async def visible(self) -> dict[str, str]:
        """Returns the commit of each branch in the task's namespace, by the branch's name."""
        return await self.mirror.refs(self.refs.branch())

    async def tip(self) -> str:
        """Returns the branch's commit. Recreates the branch's ref if that has expired."""
        assert self.task.base is not None
        branches = await self.visible()
        tip = branches.get(self.task.branch)
        if not tip:
            tip = (self.task.change or self.task.base).commit
            await self.mirror.set_refs({self.refs.head: self.ref, self.ref: tip})
        return tip

    async def list_origin(self) -> RemoteRefs:
        """Lists the origin, and marks the branches that tasks made under names of their own."""
        listing = await self.origin.list()
        return replace(listing, of_tasks=await in_thread(self.mirror.task_branches))

    async def origin_view(self) -> OriginView:
        """Returns the origin's branches as they were when the latest attempt began."""
        view = OriginView.load(self.mirror.origin_view_file(self.task.alias))
        return view.limited_to(await self.mirror.having(view.branches.values()))

    async def published_commits(self) -> list[str]:
        """Returns commits that the origin was seen to have, with all of their history."""
        assert self.task.base is not None
        seen = await self.mirror.refs(self.refs.seen())
        view = await self.origin_view()
        return list({self.task.base.commit, *seen.values(), *view.branches.values()})

    async def trusted_commits(self) -> list[str]:
        """Returns the origin's commits whose `.gitattributes` the task must obey."""
        assert self.task.base is not None
        seen = await self.mirror.refs(self.refs.seen())
        default_tip = (await self.origin_view()).default_tip
        base = self.task.base
        return [base.trusted_commit, base.commit, *seen.values(), default_tip or base.commit]

    async def open(self) -> tuple[Base, str]:
        """Creates the branch, or updates it from the origin. Returns its base and its tip."""
        listing = await self.list_origin()
        listing.check_room_for(self.task.branch)
        base = self.task.base
        if base:
            tip = await self.tip()
        else:
            next_base = self.task.next_base
            base = await (self.load_base(next_base) if next_base else self.look_up_base(listing))
            self._check_name_is_free(listing, base)
            tip = base.commit
        await self._show_origin(listing, base)
        await self.mirror.set_refs({self.refs.head: self.ref, self.ref: tip})
        return base, await self.catch_up(listing, base, tip)

    async def reset_to_published(self) -> str:
        """Moves the branch to where the origin has it, and returns that commit."""
        listing = await self.list_origin()
        published = listing.branches.get(self.task.branch)
        if not published:
            raise Refusal(f"The branch `{self.task.branch}` is gone. Push it again, and retry.")
        await self.mirror.update(self.origin, listing, [published])
        await self.mirror.set_refs({self.refs.head: self.ref, self.ref: published})
        _, tip = await self.open()
        await self.hide_origin()
        return tip

    async def hide_origin(self) -> None:
        """Takes the origin's branches, other than the base, out of the task's namespace.

        Only a running agent fetches them, and every ref slows the whole mirror down.
        """
        assert self.task.base is not None
        await self._drop_branches_except({self.task.base.branch or ""})

    async def show_base_at(self, name: str, tip: str) -> None:
        """Makes the task's next clones see the base's branch at a tip that the mirror has."""
        file = self.mirror.origin_view_file(self.task.alias)
        view = OriginView.load(file)
        if view.branches.get(name) != tip:
            await self.mirror.set_refs({self.refs.branch(name): tip})
            replace(view, branches=view.branches | {name: tip}).save(file)

    async def take_over(self, old_name: str) -> None:
        """Moves the work to this branch from the name that the branch had before."""
        tip = (await self.visible()).get(old_name)
        await self.mirror.delete_refs([self.refs.branch(old_name)])
        await self.mirror.set_refs({self.refs.head: self.ref, self.ref: tip or await self.tip()})
        await in_thread(self.mirror.note_task_branch, self.task.branch)

    async def publish(self, commit: str) -> None:
        """Pushes a commit to this branch of the origin, after its Git LFS content.

        A branch that was moved to a new parent replaces only the commit that it was made from.
        """
        await self.send_lfs_content(commit)
        if replaced := await self._replaced():
            await self.origin.replace(self.mirror.path, commit, self.task.branch, replaced)
            await self.mirror.delete_refs([self.refs.replaced])
        else:
            await self.origin.push(self.mirror.path, commit, self.task.branch)

    async def send_lfs_content(self, commit: str) -> None:
        """Uploads the Git LFS content that this commit's history adds to the base.

        That includes commits that the origin has, since a person may have pushed only pointers.
        """
        assert self.task.base is not None
        if self.mirror.lfs.exists():
            remote = await self.lfs_remote()
            await remote.upload(commit, [self.task.base.trusted_commit])

    async def lfs_remote(self) -> lfs_transfer.LfsRemote:
        """Returns the place where the origin keeps its Git LFS content."""
        view = await self.origin_view()
        return lfs_transfer.LfsRemote(self.origin, self.mirror, view.default_tip)

    async def catch_up(self, listing: RemoteRefs, base: Base, tip: str) -> str:
        """Merges in what people pushed to the published branch, and returns the new tip."""
        published = listing.branches.get(self.task.branch)
        base_tip = listing.branches.get(base.branch or "")
        if published:
            await self.mirror.update(self.origin, listing, [published, base_tip])
        if replaced := await self._replaced():
            if published and await self.history.contains(published, replaced):
                return await self._copy_late_commits(replaced, published, tip)
            await self.mirror.delete_refs([self.refs.replaced])
        if not published:
            return tip
        await self._check_is_own(published, base, tip)
        seen = {
            self.refs.seen("published"): published,
            self.refs.seen("base"): base_tip or base.commit,
        }
        is_own = published == self.task.delivered_commit
        if not is_own and not await self.history.contains(tip, published):
            seen[self.refs.joined] = published
        await self.mirror.set_refs(seen)
        if base.branch and base_tip:
            await self.show_base_at(base.branch, base_tip)
        # A branch in review is often rebased. If all of the task's work has been published, the
        # published branch is taken as it is.
        if (
            self.task.pull
            and tip == self.task.delivered_commit
            and await self.history.contains(published, base.commit)
        ):
            tip = published
        try:
            message = f"Merge the published {self.task.branch}"
            merged = await self.history.merge(tip, published, message)
        except Conflict as conflict:
            raise self._conflict_with_published(conflict) from None
        await self.mirror.set_refs({self.ref: merged})
        return merged

    async def _replaced(self) -> str | None:
        return (await self.mirror.refs(self.refs.seen())).get("replaced")

    async def _copy_late_commits(self, replaced: str, published: str, tip: str) -> str:
        """Adds to a rewritten branch what people pushed to its old form, and returns the tip."""
        if published != replaced:
            message = f"Commits pushed to {self.task.branch}\n"
            try:
                tip = await rebase(self.history, replaced, published, tip, message)
            except Conflict as conflict:
                raise self._conflict_with_published(conflict) from None
            refs = {self.ref: tip, self.refs.joined: published, self.refs.replaced: published}
            await self.mirror.set_refs(refs)
        return tip

    def _conflict_with_published(self, conflict: Conflict) -> Refusal:
        return Refusal(
            f"Commits pushed to the origin's `{self.task.branch}` conflict with the agent's, "
            f"in {list_some(conflict.paths)}. Both are kept. "
            f"Run `shiftboss checkout {self.task.alias} --detach`, "
            "merge the published branch, push the result to it, and retry."
        )

    async def has_only_own_commits(self, published: str) -> bool:
        """Tells whether the published branch, at this commit, has nothing but the task's own work.

        This goes by where the commits came from, because an agent may commit under a person's name.
        If the task's refs have expired, that is not known, and the answer is False.
        """
        own_tip = (await self.visible()).get(self.task.branch)
        if not own_tip or await self.history.resolve(self.refs.joined):
            return False
        is_known = published in await self.mirror.having([published])
        return is_known and await self.history.contains(own_tip, published)

    async def withdraw(self) -> None:
        """Deletes the published branch from the origin. All of its commits stay in the mirror."""
        listing = await self.origin.list()
        published = listing.branches.get(self.task.branch)
        if not published:
            return
        await self.mirror.update(self.origin, listing, [published])
        own_tip = (await self.visible()).get(self.task.branch)
        if not (own_tip and await self.history.contains(own_tip, published)):
            kept = self.refs.branch(f"kept/deleted-{published[:8]}")
            await self.mirror.set_refs({kept: published})
        await self.origin.delete(self.mirror.path, self.task.branch, published)

    async def measure(self, base: Base, commit: str) -> Change:
        """Returns what the task changed, up to this commit.

        If a newer base was merged into the branch, the base's changes are not counted.
        """
        return await self.history.measure(await self.start_of(base, commit), commit)

    async def start_of(self, base: Base, commit: str) -> str:
        """Returns the newest commit of the base that this commit of the branch contains."""
        seen = await self.mirror.refs(self.refs.seen())
        if base_tip := seen.get("base"):
            fork_point = await self.history.common_ancestor(commit, base_tip)
            if fork_point and await self.history.contains(fork_point, base.commit):
                return fork_point
        return base.commit

    async def load_base(self, base: Base) -> Base:
        """Fetches a base that the task is to move to, and returns it with its recipe."""
        return await self._bases.load(base)

    async def look_up_base(self, listing: RemoteRefs) -> Base:
        """Chooses the commit that the task starts from, and fetches it into the mirror."""
        return await self._bases.look_up(listing)

    async def recipe_at(self, commit: str) -> Recipe:
        """Returns the recipe in the repo's own file at this commit, or an empty recipe."""
        return await self._bases.recipe_at(commit)

    @property
    def _bases(self) -> Bases:
        return Bases(self.task, self.origin, self.mirror, self.history, self.signs_off)

    @property
    def _has_chosen_name(self) -> bool:
        """Whether a person or a template named the branch, so that others might use the name."""
        return bool(self.task.spec.branch or self.task.spec.branch_template)

    async def _check_is_own(self, published: str, base: Base, tip: str) -> None:
        """Raises Refusal if someone has given the branch's name to other work meanwhile."""
        task = self.task
        is_members = task.current and task.current.self_run
        may_have_published = task.delivered_commit or task.pull or is_members
        if not self._has_chosen_name or may_have_published or tip == base.commit:
            return
        shared = await self.history.common_ancestor(tip, published)
        if not shared or await self.history.contains(base.commit, shared):
            raise Refusal(
                f"The origin has gained a branch `{task.branch}` with none of this task's work. "
                "Rename that branch, or merge the task's work into it."
            )

    def _check_name_is_free(self, listing: RemoteRefs, base: Base) -> None:
        """Raises BadInput if a new task would deliver to a branch that is not its own."""
        if not self._has_chosen_name:
            return
        name = self.task.branch
        if name == base.branch:
            raise BadInput(f"`{name}` is the task's base. Give `branch` a new name.")
        if name in (*listing.branches, listing.head_branch):
            raise BadInput(
                f"The repo already has a branch `{name}`. Give `branch` a new name. "
                "To build on that branch, make it the `base`."
            )

    async def _show_origin(self, listing: RemoteRefs, base: Base) -> None:
        """Fetches the origin's branches, and puts them where the task's clones find them."""
        view = OriginView.of(listing, base, self.task.branch)
        base_tip = view.branches.get(base.branch or "")
        try:
            await self.mirror.update(self.origin, listing, view.branches.values(), tags=True)
        except (GitError, BadInput) as error:
            disk.raise_if_full(error)
            # A partial clone can lack another branch's files, which must not fail the task.
            await self.mirror.update(self.origin, listing, [base_tip])
            view = view.limited_to(await self.mirror.having(view.branches.values()))
        view.save(self.mirror.origin_view_file(self.task.alias))
        await in_thread(self.mirror.note_task_branch, self.task.branch)
        await self._drop_branches_except(view.branches.keys())
        refs = {self.refs.branch(name): commit for name, commit in view.branches.items()}
        if base_tip and base_tip != base.commit:
            refs[self.refs.seen("base")] = base_tip
        await self.mirror.set_refs(refs)

    async def _drop_branches_except(self, wanted: Set[str]) -> None:
        """Deletes the namespace's branches, except these, the task's own and its kept work."""
        others = (await self.visible()).keys() - wanted - {self.task.branch}
        unwanted = [self.refs.branch(name) for name in others if not name.startswith("kept/")]
        if unwanted:
            await self.mirror.delete_refs(unwanted)
