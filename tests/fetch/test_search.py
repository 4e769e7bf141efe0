"""The search, on made-up records and on real ones, and the credentials."""

import json
import os
from datetime import date, timedelta
from pathlib import Path

import pytest
from support.downloads import command
from support.stub_catalogue import OFFLINE_TOKEN, SECRET, Answer, Stub, as_json, web_token

from tomomet import TomometError
from tomomet._fetch import catalogue, web
from tomomet._fetch.access import find_credentials
from tomomet._fetch.catalogue import parse_dates, read_record
from tomomet._fetch.web import is_secure, parse_origin

IMAGES = ("measurement/x_i_abs.tiff", "measurement/x_i_phase.tiff")
TABLES = ("annotation_coregistered/x_annot.xml", "annotation_coregistered/x_lut.nc")
AREA = "10.1,0.1,10.3,0.3"


def items(passes=7, *, frame=1, cycle=3, stamp="02_DSQJAP", kind="S", west=10.0, direction="ascending"):
    """Return made-up records of one stack, half a degree wide."""
    east = (west + 180.5) % 360 - 180
    start = date(2026, 5, 1) + timedelta(72 * (cycle - 3))
    files = TABLES if kind == "M" else (*IMAGES, *TABLES)
    ring = [[west, 0], [east, 0], [east, 1.2], [west, 1.2], [west, 0]]
    stack = f"BIO_S1_STA__ID_{start:%Y%m%d}T050934_T_G01_M{cycle:02}_N{frame:04}_{stamp}"
    days = [start + timedelta(3 * number) for number in range(passes)]
    return [
        {
            "id": f"BIO_S1_STA__1{kind}_{day:%Y%m%d}T050934_{day:%Y%m%d}T050955_T_G01_M{cycle:02}_C{number + 1:02}"
            f"_T004_F{frame:03}_{stamp}",
            "geometry": {"type": "Polygon", "coordinates": [ring]},
            "bbox": [west, 0, east, 1.2] if west < east else [-180, 0, 180, 1.2],
            "properties": {"datetime": f"{day}T05:09:34Z", "eofeos:stack_id": stack, "sat:orbit_state": direction},
            "assets": {name: {"href": f"/data/{name}", "file:size": 10**8} for name in files},
        }
        for number, day in enumerate(days)
    ]


@pytest.fixture
def stub():
    with Stub() as stub:
        stub.items = items()
        yield stub


def list_stacks(stub, *more, area=AREA):
    """Return what ``--list`` prints, and the rows of its table with single spaces."""
    output = command("fetch", "unused", "--list", "--area", area, *stub.flags, *more)
    assert not Path("unused").exists()
    return output, [" ".join(line.split()) for line in output.splitlines() if line.startswith("2026")]


def test_the_list_has_whole_stacks_of_the_newest_processing_and_needs_no_token(stub):
    stub.items += items(6, stamp="02_DZZZZZ") + items(stamp="01_EZZZZZ") + items(kind="M", stamp="02_DZZZZZ")
    stub.items += items(2, frame=2) + items(3, cycle=4, west=10.25, direction="descending") + items(frame=9, west=11)
    output, rows = list_stacks(stub)
    assert [row.rsplit(" ", 4)[0] for row in rows] == [
        "2026-05-01 2026-05-16 ascending 6 100 % 2.4 GB",
        "2026-07-12 2026-07-18 descending 3 25 % 1.2 GB",
    ]
    assert "1 stack of under 3 passes, 2 stacks processed again later, 7 monitoring products." in output
    assert list_stacks(stub, "--dates", "2026-07-18/2026-09")[1] == rows[1:]
    assert {request.path for request in stub.requests} == {"/catalogue/search"}


def test_an_area_on_the_date_line_and_plots_far_apart_are_searched_by_small_boxes(stub):
    stub.items += items(3, frame=2, west=179.8) + items(4, frame=3, west=-179.95) + items(5, frame=4, west=-60)
    rows = list_stacks(stub, area="179.9,0.1,-179.9,0.3")[1]
    assert [row.split()[3:5] for row in rows] == [["3", "100"], ["4", "25"]]
    plots = [[[[x, 0.1], [x + 0.1, 0.1], [x, 0.2], [x, 0.1]]] for x in (-59.9, 10.1)]
    Path("plots.geojson").write_text(json.dumps({"type": "MultiPolygon", "coordinates": plots}))
    assert [row.split()[3:5] for row in list_stacks(stub, area="plots.geojson")[1]] == [["5", "50"], ["7", "50"]]
    boxes = [list(map(float, request.query["bbox"].split(","))) for request in stub.requests if "bbox" in request.query]
    assert max(east - west for west, _, east, _ in boxes) < 0.11


@pytest.mark.parametrize(
    "answer", [as_json({"features": []}), Answer(400), Answer(500), as_json({"features": items(frame=7)})]
)
def test_a_filter_that_fails_does_not_cut_a_stack(stub, answer):
    stub.fail("filter", answer, times=9)
    assert list_stacks(stub, "--dates", "2026-05-04")[1][0].startswith("2026-05-01 2026-05-19 ascending 7")


def test_pages_that_skip_repeat_or_circle(stub):
    stub.items += items(4, cycle=4)
    again = [{"rel": "next", "href": "search?bbox=0,0,20,1&startRecord=6"}]
    page = as_json({"features": stub.items[:5], "numberMatched": 11, "links": again})
    stub.fail("bbox.*startRecord=6", page, times=2)
    output, rows = list_stacks(stub)
    assert len(rows) == 2
    assert "may be missing" not in output
    stub.fail("bbox.*startRecord=6", page, times=99)
    assert "counts 11 products but listed 5, so some may be missing" in list_stacks(stub)[0]


@pytest.fixture
def waits(monkeypatch):
    """The waits before further tries, which take no time."""
    waits = []
    monkeypatch.setattr(web.time, "sleep", waits.append)
    return waits


def two_stacks_and_two_decoys(stub):
    """Add a stack in the area and period, one of another time and one elsewhere. Return a function that lists them."""
    stub.items += items(6, frame=2, west=10.05) + items(cycle=4) + items(frame=9, west=11)

    def check_list():
        output, rows = list_stacks(stub, "--dates", "2026-05-02/2026-05-16")
        assert [row.split()[3] for row in rows] == ["6", "7"], output
        assert "may be missing" not in output

    return check_list


def test_a_link_that_asks_for_a_post_is_merged_into_the_search_as_json(stub):
    check_list = two_stacks_and_two_decoys(stub)
    link = {"href": "search", "method": "post", "merge": True, "headers": {"Search-After": ["a", "b"], "Bad": "\u2603"}}
    stub.next_link = lambda _, number: link | {"body": {"startRecord": number}}
    stub.fail("search$", Answer(308, headers={"Location": "search?moved"}))
    check_list()
    posts = [request for request in stub.requests if request.body]
    assert {request.headers["Search-After"] for request in posts} == {"a, b"}
    assert posts[1].address.endswith("?moved")
    assert posts[0].body["collections"] == ["BiomassLevel1c"]
    assert (posts[0].body["bbox"], posts[-1].body["filter-lang"]) == ([10.1, 0.1, 10.3, 0.3], "cql2-json")


def test_a_post_without_merge_sends_only_the_body_of_its_link(stub):
    stub.next_link = lambda _, number: {"href": "search", "method": "POST", "body": {"startRecord": number}}
    assert list_stacks(stub)[1][0].split()[3] == "7"
    assert [request.body for request in stub.requests if request.body] == [{"startRecord": 6}] * 2


@pytest.mark.parametrize("count", [{"context": {"matched": 7}}, {"numberMatched": "7", "context": []}])
def test_a_list_that_ends_before_its_count_is_pointed_out(stub, count):
    stub.fail("search", as_json({"features": stub.items[:4], "links": 0} | count), times=99)
    assert "counts 7 products but listed 4, so some may be missing" in list_stacks(stub)[0]


@pytest.mark.parametrize(
    "failing",
    ["limit=200", "limit=(200|50)", "datetime", "bbox", "filter", "bbox|datetime|filter|limit=200"],
)
def test_a_search_that_the_server_fails_at_is_made_smaller_and_simpler_at_once(stub, waits, failing):
    check_list = two_stacks_and_two_decoys(stub)
    stub.fail(failing, Answer(502), times=999)
    check_list()
    assert not waits


def test_a_later_page_that_fails_is_tried_twice_more_before_pages_get_smaller(stub, waits):
    stub.fail("limit=200.*bbox.*startRecord", Answer(504), times=999)
    assert list_stacks(stub)[1][0].split()[3] == "7"
    assert len(waits) == 2


def test_a_server_that_is_down_is_waited_for_and_a_simpler_search_is_not_blamed_on_the_user(stub, waits, monkeypatch):
    monkeypatch.setattr(catalogue, "MAX_RECORDS", 10)
    stub.items += items(frame=9, west=11)
    stub.fail("bbox", Answer(503), times=5)
    assert list_stacks(stub)[1][0].split()[3] == "7"
    assert len(waits) == 2


def test_an_empty_answer_is_doubted_and_mistakes_are_named(stub):
    assert "false empty answers at times" in list_stacks(stub, area="0.1,10.1,0.3,10.3")[0]
    assert "west,south,east,north" in list_stacks(stub, area="10,3,11,2")[0]
    assert "--dates 2026-06/2026-05: needs the first day" in list_stacks(stub, "--dates", "2026-06/2026-05")[0]
    assert "--catalogue: is not a web address" in list_stacks(stub, "--catalogue", "catalogue.example")[0]
    stub.fail("search", as_json({"description": "No such collection"}, 400))
    assert "400 to the search (No such collection)" in list_stacks(stub)[0]
    assert "Error: No token of ESA's was found" in command("fetch", "unused", "--area", AREA, *stub.flags)


def test_dates():
    assert parse_dates("2028-02") == (date(2028, 2, 1), date(2028, 2, 29))
    assert parse_dates("2026/20270305") == (date(2026, 1, 1), date(2027, 3, 5))
    assert parse_dates("../2026-05-04")[0] < date(2025, 4, 29) < date(2040, 1, 1) < parse_dates("2026-05-04/")[1]
    for text in ("01/05/2026", "2026-13", "2026-02-30", "May"):
        with pytest.raises(TomometError, match="as in 2026-05-01/2026-08-31"):
            parse_dates(text)


def test_real_records(samples):
    real, digest = (json.loads(path.read_text()) for path in sorted((samples / "catalogue/stac").glob("*.json")))
    record = read_record(real, "")
    assert (record.stack_key, record.direction, record.is_usable) == ("eof-eos:stack_id", "descending", False)
    assert {role: asset.size for role, asset in record.assets.items()} == {"annotation": 93841, "lut": 37337855}
    assets = {key: {"href": href} for key, href in digest["assets"].items()}
    record = read_record(real | {"id": digest["id"], "assets": assets}, "")
    assert record.is_usable
    assert record.assets["annotation"].url == digest["assets"]["enclosure_annot_xml_2"]


def test_which_addresses_may_have_a_token():
    assert all(map(is_secure, ["https://a.example/", "http://localhost:1/", "http://[::1]/", "http://127.0.0.2"]))
    unsafe = ["http://a.example/", "http://127.0.0.1.a.example/", "http://a.example\\@127.0.0.1/", "file:///token"]
    assert not any(map(is_secure, unsafe))
    assert parse_origin("https://A.example:443/data") == parse_origin("https://a.example/catalogue/")
    others = ["http://a.example/", "https://a.example:444/", "https://a.example@b.example/", "https://a.example.b/"]
    assert parse_origin("https://a.example/") not in map(parse_origin, others)


BROKEN = f"{OFFLINE_TOKEN[:30]}\r\n{OFFLINE_TOKEN[30:60]}\r\n{OFFLINE_TOKEN[60:]}\r\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("token.txt", BROKEN.encode("utf-8-sig")),
        ("token.txt", f'# ESA, May\n"{OFFLINE_TOKEN}"'.encode("utf-16")),
        ("credentials.txt", f"OFFLINE_TOKEN={BROKEN}CLIENT_ID=offline-token\r\nCLIENT_SECRET={SECRET}".encode()),
        (".maap/credentials.txt", f"export client_secret = '{SECRET}' # all\nOFFLINE_TOKEN=\n{OFFLINE_TOKEN}".encode()),
    ],
)
def test_credentials_however_saved(tmp_path, monkeypatch, name, content):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("ESA_MAAP_CLIENT_SECRET", SECRET if name == "token.txt" else "of another day")
    Path(".maap").mkdir()
    Path(name).write_bytes(content)
    for given in (None, name):
        credentials = find_credentials(given)
        assert (credentials.token, credentials.client_secret) == (OFFLINE_TOKEN, SECRET)
        assert credentials.client_id == "offline-token"
        assert OFFLINE_TOKEN not in repr(credentials)


@pytest.mark.parametrize(
    "claims",
    [
        {"typ": "Bearer", "exp": 4_000_000_000},
        {"iat": 1_750_000_000, "exp": 1_750_036_000},
        {"iat": 4_000_000_000, "exp": 4_000_036_000},
    ],
)
def test_a_short_lived_token_is_recognised_and_never_shown(stub, tmp_path, monkeypatch, claims):
    monkeypatch.chdir(tmp_path)
    token = web_token(**claims)
    Path("credentials.txt").write_text(f"CLIENT_SECRET={SECRET}\nOFFLINE_TOKEN=Bearer {token}")
    output = command("fetch", "unused", "--area", AREA, *stub.flags)
    assert "credentials.txt: its token is a short-lived access token" in output
    assert output.endswith("/token/90dToken.php")
    assert token.split(".")[1] not in output


def test_an_offline_token_is_preferred_to_a_short_lived_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ESA_OFFLINE_TOKEN", web_token(typ="Bearer"))
    Path("token.txt").write_text(OFFLINE_TOKEN)
    assert find_credentials(None).token == OFFLINE_TOKEN


def test_credentials_that_are_missing_expired_or_misplaced(stub, tmp_path, monkeypatch):
    def error(*flags):
        return command("fetch", "unused", "--area", AREA, *flags)

    monkeypatch.chdir(tmp_path)
    Path("token.txt").write_text("the-token-of-another-service")
    assert "was found, and downloads need one. ESA issues offline tokens" in error(*stub.flags)
    Path("token.txt").write_text(web_token(exp=1_750_000_000))
    assert "token.txt: its token expired on 2025-06-15. ESA issues" in error(*stub.flags)
    assert OFFLINE_TOKEN not in error(*stub.flags, "--credentials", OFFLINE_TOKEN)
    monkeypatch.setenv("ESA_OFFLINE_TOKEN", OFFLINE_TOKEN)
    assert "ESA_OFFLINE_TOKEN has a token, but ESA also asks for a client secret" in error(*stub.flags[:2])
    assert "--token-url: tokens go only to https://" in error(*stub.flags, "--token-url", "ftp://127.0.0.1/token")
    assert not stub.requests
    monkeypatch.setenv("ESA_MAAP_CLIENT_SECRET", "wrong")
    assert "refuses the client secret (Invalid client credentials)" in error(*stub.flags)
    assert os.listdir() == ["token.txt"]
