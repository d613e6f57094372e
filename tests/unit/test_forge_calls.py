"""How calls to a forge are paged, cached and repeated."""

import contextlib
import time
from urllib.parse import parse_qs

import pytest

from adapters.forges.gitea import GiteaProject
from adapters.forges.github import GitHubProject
from adapters.forges.http import ClientSettings, ForgeHttp
from domain.config import Forge
from domain.errors import ForgeRefusal, ForgeUnavailable
from tests.support.forge import Front


@pytest.fixture
async def forge():
    """Gives the answers in `script` in turn, and keeps the requests."""

    def serve(request):
        front.requests.append(request)
        return front.script.pop(0)

    with contextlib.closing(Front(serve)) as front:
        front.requests, front.script, front.token = [], [], "token"
        manners = ClientSettings(front.url, {}, ("per_page", 2), writes_an_hour=3)
        async with contextlib.aclosing(ForgeHttp(manners, lambda: front.token)) as front.http:
            yield front


async def test_pages_are_asked_of_the_configured_host_whatever_the_link_names(forge):
    forge.script = [
        (200, {}, [1, 2]),
        (200, {"Link": '<http://elsewhere.invalid/x>; rel="next"'}, [3]),
        (200, {}, [4]),
    ]
    assert await forge.http.pages("/x") == [1, 2, 3, 4]
    assert [parse_qs(request.query)["page"] for request in forge.requests] == [["1"], ["2"], ["3"]]


async def test_a_label_is_found_after_a_short_page_of_giteas_timeline(forge):
    labelled = {"type": "label", "body": "1", "label": {"name": "go"}, "user": {"login": "ann"}}
    forge.script = [
        (200, {"X-Total-Count": 1}, [{"type": "comment"}]),  # its other event is hidden
        (200, {"X-Total-Count": 1}, [labelled]),
        (200, {"X-Total-Count": 0}, b"null"),
    ]
    project = GiteaProject(forge.http, Forge(kind="gitea", url=forge.url, token="token"), "o/r")
    assert (await project.labellers(1))["go"].by == "ann"


async def test_an_unchanged_answer_comes_from_the_cache(forge):
    forge.script = [(200, {"ETag": '"a"'}, {"n": 1}), (304, {}, b"")]
    assert [await forge.http.get("/x"), await forge.http.get("/x")] == [{"n": 1}] * 2
    assert forge.requests[1].headers["If-None-Match"] == '"a"'


async def test_a_read_is_repeated_after_a_server_error_and_a_write_only_after_a_limit(forge):
    forge.script = [(502, {}, ""), (200, {}, [1]), (429, {"Retry-After": 0}, {}), (502, {}, "")]
    assert await forge.http.get("/x") == [1]
    with pytest.raises(ForgeUnavailable, match="502"):
        await forge.http.write("POST", "/x")
    assert [request.command for request in forge.requests] == ["GET", "GET", "POST", "POST"]


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, lambda: {"Retry-After": 600}, 600),
        (
            403,
            lambda: {"X-RateLimit-Remaining": 0, "X-RateLimit-Reset": int(time.time()) + 900},
            900,
        ),
        (403, dict, 60),
    ],
)
async def test_nothing_is_sent_until_a_rate_limit_ends(forge, status, headers, seconds):
    began = time.time()
    forge.script = [(status, headers(), {"message": "You have exceeded a secondary rate limit"})]
    for _ in range(2):
        with pytest.raises(ForgeUnavailable, match="rate limit") as caught:
            await forge.http.get("/x")
    assert began + seconds - 1 <= caught.value.until.timestamp() <= time.time() + seconds
    assert len(forge.requests) == 1


async def test_writes_stop_at_the_hours_allowance_and_a_refusal_has_the_forges_words(forge):
    forge.script = [
        (201, {}, {}),
        (201, {}, {}),
        (422, {}, {"message": "Invalid", "errors": [{"message": "No base"}]}),
    ]
    assert [await forge.http.write("POST", "/x") for _ in range(2)] == [{}, {}]
    with pytest.raises(ForgeRefusal, match=r"Invalid\. No base"):
        await forge.http.write("POST", "/x")
    with pytest.raises(ForgeUnavailable, match="this hour"):
        await forge.http.write("POST", "/x")


async def test_a_refused_list_is_asked_for_again_with_a_new_token_or_after_a_while(
    forge, monkeypatch
):
    refused = 403, {}, {"message": "Resource not accessible by personal access token"}
    forge.script = [refused, refused, (200, {}, {"runs": [1]})]
    assert [await forge.http.pages_if_allowed("runs", "/x", "runs") for _ in range(2)] == [[], []]
    assert len(forge.requests) == 1

    monkeypatch.setattr("adapters.forges.http._ASK_AGAIN_SECONDS", 0)
    forge.token = "another"
    assert [await forge.http.pages_if_allowed("runs", "/x", "runs") for _ in range(2)] == [[], [1]]


@pytest.mark.parametrize(
    ("url", "api_url"),
    [
        ("https://GitHub.com/", "https://api.github.com"),
        ("https://acme.ghe.com", "https://api.acme.ghe.com"),
        ("https://github.com.example", "https://github.com.example/api/v3"),
    ],
)
def test_githubs_api_is_found_from_its_web_address(url, api_url):
    assert GitHubProject.manners(Forge(kind="github", url=url, token="token")).api_url == api_url
