import logging

import numpy as np
import pytest

import jaxcopy as jc


@pytest.fixture(autouse=True)
def hear_everything(caplog):
    caplog.set_level(logging.INFO, "jaxcopy.io")


@pytest.fixture
def saved(tmp_path):
    """Put text or bytes in a file."""

    def save(contents, name="network.csv"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save


@pytest.fixture
def read():
    """A file's links by label: {(u, v): weight}, with an undirected link entered both ways."""

    def links(path, **options):
        network = jc.read_network(path, **options)
        names, found = network.labels, {}
        for u, v, weight in zip(*map(np.ndarray.tolist, network.links()), strict=True):
            found[names[u], names[v]] = weight
            if not network.directed:
                found[names[v], names[u]] = weight
        return found

    return links
