from unittest import mock

import jax
import psutil
import pytest

import jaxcopy as jc
from jaxcopy import memory
from jaxcopy.backend import hardware


def use_card(monkeypatch, statistics):
    card = mock.Mock(platform="gpu", **{"memory_stats.return_value": statistics})
    monkeypatch.setattr(jax, "local_device_count", lambda _: 1)
    monkeypatch.setattr(hardware, "default_device", lambda: card)
    return card


def test_a_card_is_asked_once_for_its_limit(monkeypatch):
    card = use_card(monkeypatch, {"bytes_limit": 3_000_000})
    memory.require_memory(3_000_000, "It", "Ask for less.")
    with pytest.raises(jc.TooLargeError, match=r"It needs about 4\.5 MB, but the device has 3\.0 MB\. Ask"):
        memory.require_memory(4_500_000, "It", "Ask for less.")
    assert card.memory_stats.call_count == 1


@pytest.mark.parametrize("statistics", [None, {}, {"bytes_limit": 0}])
def test_a_card_that_states_no_limit_is_assumed_to_have_one(monkeypatch, statistics):
    use_card(monkeypatch, statistics)
    assert memory.device_memory() == 16e9


@pytest.mark.parametrize("limit", ["max\n", "4096\n"])
def test_a_container_has_only_its_share(monkeypatch, tmp_path, limit):
    (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(hardware, "_CONTAINER_LIMITS", [tmp_path / "absent", tmp_path / "limit"])
    expected = psutil.virtual_memory().total if limit == "max\n" else 4096
    use_card(monkeypatch, None)
    assert memory.host_memory() == expected


@pytest.mark.parametrize(
    ("size", "text"), [(512, "512 bytes"), (2560, "2.6 kB"), (4e7, "40.0 MB"), (1.25e12, "1,250.0 GB")]
)
def test_a_size_never_prints_as_zero(size, text):
    assert memory.format_bytes(size) == text
