"""URLs with libpq's options, against a real PostgreSQL."""

import asyncio
import contextlib
import ctypes
import itertools
import socket

import pytest
import trustme
from sqlalchemy import make_url, text

from adapters import backup
from adapters.data_folder import DataFolder
from adapters.store.connect import connect
from adapters.store.store import open_store
from domain.errors import BadInput, Unavailable
from tests.store.test_store import add
from tests.support.postgres import running_postgres
from tests.support.tools import from_conda_forge

AUTHORITY = trustme.CA()
USES_TLS = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def tls_postgres():
    with running_postgres() as server:
        server.offer_tls(AUTHORITY.issue_cert("127.0.0.1"))
        yield server


@pytest.fixture
def plain(postgres):
    """A URL with no options, of a server with no TLS."""
    return postgres.new_database().partition("?")[0]


@pytest.fixture
def hosted(tls_postgres):
    """A URL with no options, of a server that wants TLS and a password."""
    return tls_postgres.new_database().partition("?")[0].replace("postgres@", "hosted:p#ss/word?@")


async def ask(url, query="SELECT 1"):
    async with contextlib.aclosing(connect(url)) as store:
        return await store.read(lambda link: link.scalar(text(query)))


def libpqs_options():
    """Each option that the real libpq knows, and its default."""

    class Option(ctypes.Structure):
        _fields_ = [
            (name, ctypes.c_char_p)
            for name in ("name", "variable", "default", "value", "label", "look")
        ]
        _fields_ += [("width", ctypes.c_int)]

    libpq = ctypes.CDLL(str(from_conda_forge("postgresql", "18").parent / "lib/libpq.so"))
    libpq.PQconndefaults.restype = ctypes.POINTER(Option)
    options = itertools.takewhile(lambda option: option.name, libpq.PQconndefaults())
    return {option.name.decode(): (option.default or b"").decode() for option in options}


async def test_no_option_of_libpqs_is_mistaken_for_a_setting_of_the_servers(plain):
    options = libpqs_options()
    assert {"connect_timeout", "channel_binding"} < options.keys()
    errors = {}
    for name, default in options.items():
        try:
            await ask(f"{plain}?{name}={default or 1}")
        except (BadInput, Unavailable) as error:
            errors[name] = str(error)
    assert [name for name, error in errors.items() if "unrecognized configuration" in error] == []
    assert [name for name in errors if options[name]] == []  # every default is accepted


@pytest.mark.parametrize(
    ("options", "setting", "value"),
    [
        ("application_name=a%20b&fallback_application_name=c", "application_name", "a b"),
        ("fallback_application_name=c&connect_timeout=0", "application_name", "c"),
        ("options=-c%20statement_timeout%3D7s&connect_timeout=5", "statement_timeout", "7s"),
        (
            "search_path=mine&target_session_attrs=read-write&gssencmode=disable",
            "search_path",
            "mine",
        ),
        ("client_encoding=LATIN1&channel_binding=disable", "client_encoding", "UTF8"),
    ],
)
async def test_options_reach_the_server(plain, options, setting, value):
    assert await ask(f"{plain}?{options}", f"SHOW {setting}") == value


async def test_a_misspelt_option_is_named(plain):
    with pytest.raises(BadInput, match=r"store\.url.*conect_timeout"):
        await ask(f"{plain}?conect_timeout=5")


async def test_keepalive_options_are_set_on_the_socket(plain):
    def read(link):
        ours = link.connection.driver_connection._transport.get_extra_info("socket")
        names = (
            socket.TCP_KEEPIDLE,
            socket.TCP_KEEPINTVL,
            socket.TCP_KEEPCNT,
            socket.TCP_USER_TIMEOUT,
        )
        values = [ours.getsockopt(socket.IPPROTO_TCP, name) for name in names]
        return [ours.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE), *values]

    options = "keepalives_idle=30&keepalives_interval=7&keepalives_count=4&tcp_user_timeout=9000"
    for switch, is_on in (("", 1), ("&keepalives=0", 0)):
        async with contextlib.aclosing(connect(f"{plain}?{options}{switch}")) as store:
            assert await store.read(read) == [is_on, 30, 7, 4, 9000]


async def test_each_host_gets_the_connect_timeout_and_then_the_next_is_tried(plain):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert await ask(plain.replace("@", f"@{address},") + "?connect_timeout=2") == 1
        with pytest.raises(Unavailable, match="within 1 s"):
            await ask(f"postgresql://me@{address}/db?connect_timeout=1")


async def test_writers_that_queue_for_a_silent_server_share_one_timeout():
    connections = []
    silent = await asyncio.start_server(lambda _, writer: connections.append(writer), "127.0.0.1")
    url = f"postgresql://me@127.0.0.1:{silent.sockets[0].getsockname()[1]}/db?connect_timeout=1"
    with contextlib.closing(silent):
        async with contextlib.aclosing(connect(url)) as store:
            writes = [store.write(lambda _: None) for _ in range(5)]
            errors = await asyncio.gather(*writes, return_exceptions=True)
            assert [type(error) for error in errors] == [Unavailable] * 5
            assert len(connections) == 1
            with pytest.raises(Unavailable, match="within 1 s"):  # a later writer tries afresh
                await store.write(lambda _: None)
    for connection in connections:
        connection.close()


async def test_a_host_of_the_wrong_kind_is_not_used(plain):
    with pytest.raises(Unavailable, match="target attribute"):
        await ask(f"{plain}?target_session_attrs=standby")


@pytest.mark.parametrize(
    "form",
    [
        "postgres://postgres@unused.invalid:{port}/{name}?hostaddr=127.0.0.1",
        "postgresql:///?host=127.0.0.1,127.0.0.1&port=1,{port}&user=postgres&dbname={name}",
        "postgresql+asyncpg://postgres@/{name}?host=127.0.0.1:{port}&host=127.0.0.1:1",
    ],
)
async def test_the_other_ways_to_name_a_host(plain, form):
    url = make_url(plain)
    assert (
        await ask(form.format(port=url.port, name=url.database), "SELECT current_database()")
        == url.database
    )


async def test_a_hosted_url_works_for_the_store_a_backup_and_a_restore(
    hosted, tls_postgres, tmp_path, caplog
):
    options = "?sslmode=require&channel_binding=require&connect_timeout=10"
    async with open_store(hosted + options) as store:
        task = await add(store)
    assert "sslmode=verify-full" in caplog.text

    second = (
        f"{hosted.rpartition('/')[0]}/{make_url(tls_postgres.new_database()).database}{options}"
    )
    await backup.back_up(hosted + options, DataFolder.at(tmp_path / "old"), tmp_path / "backup")
    await backup.restore(tmp_path / "backup", second, DataFolder.at(tmp_path / "new"))
    async with open_store(second) as store:
        assert await store.tasks.prompt(task) == "Do it"


@pytest.mark.parametrize(
    "options",
    [
        "channel_binding=require",
        "channel_binding=require&sslmode=prefer",
        "requiressl=1",
        "ssl=true",
    ],
)
async def test_an_option_that_needs_tls_never_goes_without(plain, hosted, options):
    assert await ask(f"{hosted}?{options}", USES_TLS) is True
    with pytest.raises(Unavailable, match="rejected SSL"):
        await ask(f"{plain}?{options}")


async def test_a_stricter_mode_in_the_environment_still_holds(hosted, monkeypatch):
    monkeypatch.setenv("PGSSLMODE", "verify-full")
    with (
        trustme.CA().cert_pem.tempfile() as other,
        pytest.raises(Unavailable, match="certificate verify failed"),
    ):
        await ask(f"{hosted}?channel_binding=require&sslrootcert={other}")
    with pytest.raises(Unavailable, match="root certificate"):
        await ask(f"{hosted}?channel_binding=require")


async def test_the_systems_authorities_check_the_certificate_and_its_name(
    hosted, monkeypatch, caplog
):
    url = f"{hosted}?sslrootcert=system&channel_binding=require"
    with AUTHORITY.cert_pem.tempfile() as authorities:
        monkeypatch.setenv("SSL_CERT_FILE", authorities)
        assert (await ask(url, USES_TLS), caplog.text) == (True, "")
        with pytest.raises(Unavailable, match="mismatch"):
            await ask(url.replace("127.0.0.1", "localhost"))
    with trustme.CA().cert_pem.tempfile() as authorities:
        monkeypatch.setenv("SSL_CERT_FILE", authorities)
        with pytest.raises(Unavailable, match="certificate verify failed"):
            await ask(url)


@pytest.mark.parametrize(
    "options",
    [
        *("gssencmode=require", "require_auth=scram-sha-256", "requirepeer=me", "sslcrldir=/crl"),
        *(
            "sslcertmode=require",
            "channel_binding=require&sslmode=disable",
            "channel_binding=requir",
        ),
        *("sslrootcert=system&sslmode=require", "hostaddr=127.0.0.1&sslmode=verify-full"),
        *("channel_binding=require&service=mine", "connect_timeout=soon", "keepalives_idle=1.5"),
        *("port=x", "port=1,2"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options):
    with pytest.raises(BadInput, match=options.partition("=")[0]) as refusal:
        connect(f"postgresql://me:hunter2@localhost/db?{options}")
    assert "hunter2" not in str(refusal.value)
