import shutil

import pandas as pd
import pytest

import fbjax as fb
from fbjax.sweeps.spec import read_spec
from fbjax.sweeps.store import Store
from tests.support import FIXTURES

SPEC = {
    "grid": {"stages": 2, "correlation": [0, 2], "method": "stagewise"},
    "metrics": ["nested_distance"],
}


@pytest.fixture
def edited(tmp_path):
    def edited(change):
        shutil.copytree(FIXTURES / "sweep-v1", tmp_path, dirs_exist_ok=True)
        journal = tmp_path / "journal.jsonl"
        journal.write_bytes(change(journal.read_bytes().rstrip() + b"\n"))
        return tmp_path

    return edited


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.rstrip(),
        lambda text: text.replace(b"\n", b"\r\n\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text + b'[{"case": 1, "sta\0\0\0',
    ],
)
def test_a_journal_survives_an_editor_or_a_crash(edited, change):
    pd.testing.assert_frame_equal(
        fb.load_sweep(edited(change)), fb.load_sweep(FIXTURES / "sweep-v1")
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text + text, "line 2 is damaged or repeats"),
        (lambda text: text.replace(b'"case": 1', b'"case": 2'), "line 1 is damaged"),
        (lambda text: text.replace(b'"case": 1', b'"case": -1'), "line 1 is damaged"),
        (lambda text: text[:50] + b"\n", "line 1 is damaged"),
        (lambda text: text + b"\0\0\0[]\n", "line 2 is damaged"),
        (lambda text: text.decode().encode("utf-16"), "Save it as UTF-8"),
        (lambda text: text.replace(b"\n", b"\r[]\r"), "line end"),
    ],
)
def test_a_damaged_journal_is_refused(edited, change, message):
    with pytest.raises(ValueError, match=message):
        fb.load_sweep(edited(change))


def test_a_finished_sweep_that_lost_cases_warns(edited):
    with pytest.warns(UserWarning, match="only 0 of 2 cases"):
        fb.load_sweep(edited(lambda text: text[:-20]))


def test_resuming_keeps_a_last_line_that_lost_its_line_end(tmp_path):
    store = Store(tmp_path, read_spec(SPEC))
    (tmp_path / "journal.jsonl").write_text('[{"case": 1, "status": "ok"}]')
    assert store.finished().tolist() == [False, True]
    store.record([{"case": 0, "status": "ok"}])
    store.close()
    assert fb.load_sweep(tmp_path)["case"].tolist() == [0, 1]
