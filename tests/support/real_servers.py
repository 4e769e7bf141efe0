"""A real STAC server (stac-fastapi-pgstac, on PostgreSQL with PostGIS) and nginx with bearer tokens, on loopback."""

import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from support.stub_catalogue import COLLECTION, describe_products, web_token

ACCESS_TOKEN = web_token(typ="Bearer")
NGINX = """
daemon off; master_process off; pid {home}/nginx.pid; error_log stderr; events {{}}
http {{
  log_format sizes '$request_uri $status $bytes_sent'; access_log {home}/access.log sizes;
  {temporary}
  server {{
    listen 127.0.0.1:{port};
    location / {{ proxy_pass http://127.0.0.1:{stac}; proxy_set_header Host $http_host; }}
    location = /token {{ return 200 '{{"access_token": "{token}", "expires_in": 3600}}'; }}
    location /data/ {{ if ($http_authorization != "Bearer {token}") {{ return 401; }} alias "{products}/"; }}
  }}
}}
"""


class Servers(NamedTuple):
    """The address of nginx, and the folder with the logs of all the servers."""

    url: str
    home: Path

    @property
    def flags(self):
        return ["--catalogue", self.url, "--token-url", f"{self.url}/token"]

    def bytes_sent(self):
        """Return the bytes sent by nginx's own count, with the headers and the searches."""
        return sum(int(line.split()[-1]) for line in (self.home / "access.log").read_text().splitlines())


def _postgres():
    """Return the folder of the programs of a PostgreSQL that has PostGIS, if there is one."""
    extensions = sorted(Path("/usr/share/postgresql").glob("*/extension/postgis.control"))
    return Path("/usr/lib/postgresql", extensions[-1].parents[1].name, "bin") if extensions else None


def _nginx():
    return shutil.which("nginx", path=f"{os.environ.get('PATH')}{os.pathsep}/usr/sbin")


def are_installed():
    """Return whether this machine has all the servers."""
    return bool(
        _postgres() and _nginx() and all(map(importlib.util.find_spec, ("stac_fastapi", "pypgstac", "uvicorn")))
    )


@contextmanager
def serving(products):
    """Catalogue and serve the products in a folder."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tomomet-servers-")))
        database_port, stac_port, nginx_port = _free_ports(3)
        url = f"http://127.0.0.1:{nginx_port}"

        def start(command, port, stop_signal=signal.SIGTERM, **options):
            """Start a server, and wait until it listens."""
            log = stack.enter_context((home / f"{port}.log").open("w"))
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=home, **options)
            stack.callback(process.wait)
            stack.callback(process.send_signal, stop_signal)  # Callbacks run in reverse order.
            _wait(lambda: socket.create_connection(("127.0.0.1", port)).close(), process, log.name)

        user = "postgres" if os.getuid() == 0 else None  # It refuses to run as root.
        if user:
            shutil.chown(home, user)
        initdb = [_postgres() / "initdb", "-A", "trust", "-U", "test", "-E", "UTF8", "--no-locale", "--no-sync", "data"]
        subprocess.run(initdb, check=True, capture_output=True, user=user, cwd=home)
        options = ["-h", "127.0.0.1", "-p", database_port, "-k", "", "-c", "fsync=off", "-c", "jit=off"]
        start([_postgres() / "postgres", "-D", "data", *options], database_port, stop_signal=signal.SIGQUIT, user=user)
        _load(f"postgresql://test@127.0.0.1:{database_port}/postgres", describe_products(products, url))

        # The server's own command would listen on every interface.
        keys = {"PGUSER": "test", "PGPASSWORD": "none", "PGHOST": "127.0.0.1", "PGPORT": str(database_port)}
        command = [sys.executable, "-m", "uvicorn", "stac_fastapi.pgstac.app:create_app", "--factory"]
        environment = os.environ | keys | {"PGDATABASE": "postgres", "DB_MIN_CONN_SIZE": "1"}
        start([*command, "--host", "127.0.0.1", "--port", stac_port], stac_port, env=environment)

        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = " ".join(f"{kind}_temp_path {home}/{kind};" for kind in kinds)
        values = {"home": home, "port": nginx_port, "stac": stac_port, "token": ACCESS_TOKEN, "temporary": temporary}
        (home / "nginx.conf").write_text(NGINX.format(products=Path(products).resolve(), **values))
        start([_nginx(), "-e", "stderr", "-c", home / "nginx.conf"], nginx_port)
        yield Servers(url, home)


def _load(address, items):
    """Set up pgstac in the database at an address, and put the items into it."""
    import psycopg
    from pypgstac.db import PgstacDB
    from pypgstac.load import Loader, Methods
    from pypgstac.migrate import Migrate

    _wait(lambda: psycopg.connect(address).close())
    extent = {"spatial": {"bbox": [[-180, -90, 180, 90]]}, "temporal": {"interval": [[None, None]]}}
    collection = {"type": "Collection", "stac_version": "1.0.0", "id": COLLECTION, "extent": extent}
    with PgstacDB(dsn=address) as database:
        Migrate(database).run_migration()
        loader = Loader(database)
        loader.load_collections(iter([collection | {"description": "Made up", "license": "other", "links": []}]))
        loader.load_items(iter(items), Methods.insert)


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _wait(connect, process=None, log=None):
    """Call `connect` until it works, for two minutes at most or until the server's process has ended."""
    for _ in range(1200):
        try:
            return connect()
        except Exception:
            if process and process.poll() is not None:
                break
            time.sleep(0.1)
    raise RuntimeError(f"A server did not start. {Path(log).read_text() if log else ''}")
