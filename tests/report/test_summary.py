import re
from html.parser import HTMLParser

import numpy as np
import pytest

import linmod
from linmod import OLS
from linmod.display import numbers
from tests.support import close, random_frame, with_missing


def table_lines(summary):
    lines = str(summary).splitlines()
    first, last = (place for place, line in enumerate(lines) if line.startswith("---"))
    return lines[first + 1 : last]


class Content(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_the_summary_states_what_was_done():
    data = with_missing().assign(twice=lambda d: 2 * d.z)
    with pytest.warns(linmod.RankWarning):
        summary = linmod.WLS("y ~ z + twice", data, "w", subset="x > 1").fit().summary(alpha=0.1)
    for text in (" ".join(str(summary).split()), Content(summary._repr_html_()).text):
        assert "WLS: y ~ z + twice" in text
        assert "1 row dropped for missing values (z: 1, twice: 1)" in text
        assert "1 row outside the subset" in text
        assert "twice is aliased: it is a combination of z." in text
        assert "classical" in text
        assert "Lower 90%" in text


def test_numbers_stay_aligned_and_meaningful():
    data = random_frame(0).assign(x=lambda d: d.x * 1e12, z=lambda d: d.z * 1e-12)
    fit = OLS("y ~ x + z + t + a", data).fit()
    lines = table_lines(fit.summary())
    printed = np.array([line.split()[1:] for line in lines], dtype=float)
    close(printed[:, [0, 1, 4, 5]], fit.tidy()[["estimate", "std_error", "lower", "upper"]], 5e-4)
    assert len({tuple(m.start(1) for m in re.finditer(r"\d(\.)\d", line)) for line in lines}) == 1


def test_a_precise_estimate_shows_the_digits_that_matter():
    data = random_frame(1).assign(y=lambda d: 1.00001234 * d.z + 1e-7 * d.x)
    *_, lower, upper = table_lines(OLS("y ~ 0 + z", data).fit().summary())[0].split()
    assert float(lower) < float(upper)


def test_long_names_are_never_cut(small):
    names = {name: "a_very_long_name_" * 5 + name for name in "xz"}
    text = str(
        OLS("y ~ " + " + ".join(names.values()), small.rename(columns=names)).fit().summary()
    )
    assert all(f"\n{name}\n" in text for name in names.values())


def test_users_text_stays_text(small):
    level = "<script>alert('&')</script>"
    data = small.assign(a=small.a.replace({"q": level, "p": "!", "r": "two\nlines"}))
    summary = OLS("y ~ a + I(x < 3)", data).fit().summary(title="<b>$x$</b>")
    content = Content(summary.as_html())
    assert not content.tags & {"script", "b"}
    assert level in content.text
    assert len(table_lines(summary)) == 4


@pytest.mark.parametrize(
    ("write", "value", "expected"),
    [
        (numbers.significant, 1234567.8, "1234568"),
        (numbers.significant, 0.00099996, "0.001000"),
        (numbers.significant, -1.23456e-12, "-1.235e-12"),
        (numbers.fixed, -0.001, "0.00"),
        (numbers.p_value, 0.0, "<1e-300"),
        (numbers.p_value, 3.21e-20, "3.2e-20"),
        (numbers.proportion, 0.99999987, "0.99999987"),
        (numbers.proportion, 1.2e-6, "1.2e-06"),
    ],
)
def test_number_formats(write, value, expected):
    assert write(value) == expected
