"""The benchmark of public calls must keep up with the interface."""

from pathlib import Path


def test_every_public_name_and_command_has_a_timed_case(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks import calls

    assert calls.find_untimed_names() == []
    monkeypatch.setattr(calls, "CASES", [case for case in calls.CASES if case.names not in ("rheobase", "hhcore fi")])
    assert calls.find_untimed_names() == ["hhcore fi", "rheobase"]
