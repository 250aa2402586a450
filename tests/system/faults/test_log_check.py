"""The lines come from the product, so that a change of its wording cannot blind the check."""

import logging
from unittest import mock

import pytest
import structlog

from cpod import logs
from cpod.cli import main
from cpod.errors import Unavailable
from cpod_keystore.server import _as_store_error
from tests.system.faults.log_check import check_logs
from tests.system.faults.records import LASTING


@pytest.fixture
def errors_in(tmp_path):
    def check(text):
        assert text
        (tmp_path / "proxy-1.log").write_text(text)
        return check_logs(tmp_path)

    return check


@pytest.mark.parametrize(
    ("logger", "error", "count"),
    [
        (structlog.get_logger(), ValueError(), 1),
        (structlog.get_logger(), Unavailable("A store is down."), 0),
        (logging.getLogger("asyncio"), ValueError(), 1),
        (logging.getLogger("sqlalchemy.pool.impl.QueuePool"), OSError(), 0),
    ],
)
def test_a_proxys_exception_is_an_error_unless_an_outage_explains_it(capsys, errors_in, logger, error, count):
    logs.configure()
    logger.error("failed", exc_info=error)
    assert len(errors_in(capsys.readouterr().err)) == count


def test_a_commands_bug_is_an_error(capsys, errors_in):
    with (
        mock.patch("os.umask"),
        mock.patch.object(main, "harden", side_effect=KeyError),
        pytest.raises(SystemExit),
    ):
        main.main()
    assert len(errors_in(capsys.readouterr().err)) == 1


def test_a_stores_bug_is_an_error(errors_in):
    assert len(errors_in(str(_as_store_error(KeyError())))) == 1


def test_a_protected_value_is_an_error(errors_in):
    assert errors_in(LASTING[0].value("1x1", "Email")) == ["proxy-1.log:1 has a protected value."]
