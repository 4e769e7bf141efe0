import re
from pathlib import Path

from tomomet._exports.cog import FLAGS_NO_DATA
from tomomet._maps import FLAGS, MAPS, Flag

PAGE = (Path(__file__).parents[2] / "docs" / "maps.md").read_text(encoding="utf-8")


def test_the_page_lists_every_map():
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \| (.+?) \|", PAGE, re.MULTILINE)
    assert rows == [(name, info.units, info.long_name) for name, info in MAPS.items()]


def test_the_page_lists_every_flag():
    rows = re.findall(r"^\| (\d+) \| `(\w+)` \| (.+?) \| (.+?) \|", PAGE, re.MULTILINE)
    assert rows == [(str(flag.value), flag.name.lower(), *FLAGS[flag]) for flag in Flag]
    assert f"`flags.tif`, {FLAGS_NO_DATA}" in PAGE
    assert sum(Flag) < FLAGS_NO_DATA
