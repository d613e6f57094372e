"""Images that a real podman pulls."""

import pytest

from tests.support.image_registry import configure_podman, podman, registry_with
from tests.support.images import small_image
from tests.support.tools import with_sandbox


@pytest.mark.slow
def test_an_image_is_pulled_once_and_a_missing_one_is_named(new_stack, repo, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.support.stack.UNPRIVILEGED", [])  # root's podman needs its rights
    with registry_with(small_image(tmp_path / "small.tar"), "small", "1") as registry:
        stack = new_stack(**with_sandbox(podman()))
        configure_podman(stack, registry)
        stack.up()
        image = f"{registry.address}/small"
        tasks = [stack.run("greet", repo, image=f"{image}:{tag}") for tag in (1, 1, 2)]
    assert tasks[0]["error"] is None
    assert [stack.log(task) for task in tasks[:2]] == ["hello from the image\n"] * 2
    assert registry.paths.count("/v2/small/manifests/1") == 1
    assert (tasks[2]["state"], tasks[2]["attempt"]) == ("failed", 1)
    assert f"The image `{image}:2` cannot be used: `podman pull` failed" in tasks[2]["error"]
