import datetime
import os
import stat
import zoneinfo

import pandas as pd
import pytest
from dateutil import tz

import linmod
from linmod import OLS
from tests.support import close, random_frame

DATA, HOUR = random_frame(0), datetime.timedelta(hours=1)
FIT = OLS("y ~ x", DATA).fit()
ZONES = {
    "offset named as a zone": lambda: datetime.timezone(HOUR, "CET"),
    "offset named as no zone": lambda: datetime.timezone(-3.5 * HOUR, "Home"),
    "offset named UTC": lambda: datetime.timezone(2 * HOUR, "UTC"),
    "offset": lambda: datetime.timezone(5.75 * HOUR),
    "UTC": lambda: datetime.UTC,
    "zoneinfo": lambda: zoneinfo.ZoneInfo("America/Argentina/Buenos_Aires"),
    "zoneinfo CET": lambda: zoneinfo.ZoneInfo("CET"),
    "dateutil": lambda: tz.gettz("Europe/Oslo"),
    "dateutil offset": lambda: tz.tzoffset("EST", -4 * 3600),
    "dateutil UTC": tz.tzutc,
    "pytz": lambda: pytest.importorskip("pytz").timezone("Europe/Oslo"),
    "pytz offset": lambda: pytest.importorskip("pytz").FixedOffset(90),
}
posix = pytest.mark.skipif(os.name != "posix", reason="It needs the files of Unix.")


def times(start, zone):
    return pd.date_range(start, periods=len(DATA), freq="113h", tz="UTC").tz_convert(zone)


@pytest.mark.parametrize("name", ZONES)
def test_time_zones_in_columns_levels_and_constants(name, tmp_path):
    zone = ZONES[name]()
    stamps = times("2021-01-01", zone)
    data = DATA.assign(t=stamps, visit=stamps[[0, 40] * 40], old=times("1880-01-01", zone))
    names = {"zone": zone, "start": stamps[40]}
    formula = (
        "y ~ t.dt.hour + C(visit) + I(t > start) + I((old - min(old))^2)"
        " + t.dt.tz_convert('UTC').dt.tz_convert(zone).dt.day"
    )
    fit = OLS(formula, data, eval_env=names).fit()
    fit.save(tmp_path / "model.json")
    loaded = linmod.load(tmp_path / "model.json")
    for new in (data, data.assign(t=times("2050-01-01", "Asia/Tokyo"))):
        close(loaded.predict(new), fit.predict(new), 0)
    assert str(loaded.marginal_means("visit")) == str(fit.marginal_means("visit"))


def test_a_zone_with_no_name_and_no_fixed_offset(tmp_path):
    with open(tz.gettz("Europe/Oslo")._filename, "rb") as file:
        zone = tz.tzfile(file, filename="somewhere")
    data, path = DATA.assign(t=times("2021-01-01", zone)), tmp_path / "model.json"
    fit = OLS("y ~ t.dt.hour", data).fit()
    with pytest.raises(linmod.ModelFileError, match=r"time zone.*tz_convert\('Europe/Oslo'\)"):
        fit.save(path)
    fit.update(data=data.assign(t=data.t.dt.tz_convert("Europe/Oslo"))).save(path)
    close(linmod.load(path).predict(data), fit.fittedvalues)


@posix
def test_a_named_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link").symlink_to(pipe)
    for path in (pipe, link):
        reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
        FIT.save(path)
        (tmp_path / "copy").write_bytes(os.read(reader, 2**16))
        os.close(reader)
        assert stat.S_ISFIFO(path.stat().st_mode)
        close(linmod.load(tmp_path / "copy").params, FIT.params, 0)


@posix
def test_a_file_that_is_open_stays_the_same_file(tmp_path):
    with open(tmp_path / "model.json", "w+") as file:
        FIT.save(f"/dev/fd/{file.fileno()}")
        file.seek(0)
        assert "linmod model" in file.read()


@posix
def test_links_and_permissions_are_kept(tmp_path):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "model.json")
    FIT.save(link)
    target.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(target, 1234, 4321)
    os.utime(target, (0, 0))
    old = target.stat()
    FIT.save(link)
    new = target.stat()
    assert link.is_symlink() and new.st_mtime > 0
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "model.json").write_text("old")
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("This user may write to any file.")
    with pytest.raises(PermissionError, match="model.json"):
        FIT.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@posix
def test_what_cannot_be_a_file_is_left_alone(tmp_path):
    (loop := tmp_path / "loop").symlink_to(loop)
    for path in (loop, tmp_path, f"{tmp_path}/folder/"):
        with pytest.raises(OSError, match=tmp_path.name):
            FIT.save(path)
    assert list(tmp_path.iterdir()) == [loop] and loop.is_symlink()
