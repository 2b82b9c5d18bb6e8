"""What an agent says of its way to the orchestrator: an access point, or a wire."""

import math
from contextlib import closing

import pytest

from fedjoule._control import request_upload
from fedjoule_agent._hardware.real import open_hardware
from fedjoule_agent._runtime import controls_of
from fedjoule_proto._wire import assignment_from_wire, assignment_to_wire
from fedjoule_proto.v1.agent_pb2 import Grant
from support.fakes.hardware import put
from support.planning.rounds import first_round
from support.planning.scenarios import paper_scenario
from support.planning.shared_cells import in_cells
from support.programs import run_command, run_json

pytest_plugins = ["support.fakes.board_fixtures"]

ON_WIFI, ON_THE_WIRE = ("02:00:00:00:00:01", False, None), (None, True, 1e9)


def attachment(board, host, config=""):
    hardware = open_hardware(board.config(config), None, board.sys, orchestrator_host=host)
    with closing(hardware):
        hardware.read_gain()
        return hardware.attachment()


@pytest.mark.parametrize(
    ("routes", "host", "expected"),
    [
        (["wlan0 0.0.0.0/0", "eth0 192.0.2.0/24"], "192.0.2.7", ON_THE_WIRE),
        (["wlan0 0.0.0.0/0", "eth0 192.0.2.0/24"], "198.51.100.7", ON_WIFI),
        (["eth0 192.0.2.0/24", "wlan0 192.0.2.0/28"], "192.0.2.7", ON_WIFI),
        (["eth0 192.0.2.0/24", "wlan0 192.0.2.0/24"], "192.0.2.7", ON_THE_WIRE),
        (["wlan0 0.0.0.0/0", "eth0 2001:db8::/64"], "2001:db8::7", ON_THE_WIRE),
        # A tunnel and loopback lead over the default route, and a bridge over its port.
        (["wg0 192.0.2.0/24", "eth0 0.0.0.0/0"], "192.0.2.7", ON_THE_WIRE),
        (["eth0 0.0.0.0/0"], "127.0.0.1", ON_THE_WIRE),
        (["wlan0 0.0.0.0/0", "br0 192.0.2.0/24"], "192.0.2.7", ON_THE_WIRE),
    ],
)
def test_the_link_is_the_one_that_leads_to_the_orchestrator(board, routes, host, expected):
    board.wifi(), board.ethernet()
    put(board.sys / "class/net/wg0")
    put(board.sys / "class/net/br0", lower_eth0="")
    board.routes(*routes)
    assert attachment(board, host) == expected


def test_what_cannot_be_told_is_left_unsaid(board):
    assert attachment(board, "192.0.2.7") == (None, False, None)
    board.ethernet(megabits=-1)
    assert attachment(board, "192.0.2.7") == (None, True, None)
    gain = '[radio]\ndriver = "fixed"\ngain = "-60 dB"'
    assert attachment(board, "192.0.2.7", gain) == (None, False, None)
    put(board.root / "proc/net", route="eth0 zz 0 0 0 0 0 0\neth0 1FFFFFFFF 0 1 0 0 0 0\n\n")
    assert attachment(board, "192.0.2.7") == (None, True, None), "it is the only link"
    put(board.sys / "class/net/eth1", operstate="up", device="")
    assert attachment(board, "192.0.2.7") == (None, False, None)


def test_a_roam_and_a_cable_are_followed(board, open_board):
    board.wifi()
    hardware = open_board()
    board.hear(-50, "02:00:00:00:00:AB")
    hardware.read_gain()
    assert hardware.attachment().access_point == "02:00:00:00:00:ab"
    put(board.bin, link="Not connected.")
    hardware.read_gain()
    assert hardware.attachment().access_point is None
    board.ethernet()
    hardware.tend()
    assert hardware.attachment() == ON_THE_WIRE


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "joint-fdma"])
def test_a_real_wire_is_given_no_power_and_is_not_paced(board, open_board, policy):
    board.ethernet()
    controls = controls_of(open_board())
    planned = first_round(in_cells(paper_scenario(), None, ""), policy).assignments[0]
    part = assignment_from_wire(assignment_to_wire(planned), "near")
    request = request_upload(part, 1e9, None)
    assert (request.power_watts, request.rate_bps, part.sets_radio) == (0, 940e6, False)
    assert controls.start_sending(part, request, Grant(rate_bps=940e6)) == math.inf


def test_doctor_shows_the_link(board):
    board.wifi(), board.ethernet()
    board.routes("wlan0 0.0.0.0/0", "eth0 192.0.2.0/24")
    link = run_json("fedjoule-agent", "doctor", *board.flags())["link"]
    assert (link["kind"], link["access_point"]) == ("radio", "02:00:00:00:00:01")
    towards = "--orchestrator", "192.0.2.7:9400"
    text = run_command("fedjoule-agent", "doctor", *board.flags(), *towards).stdout
    assert "wired, eth0, 1 Gbit/s" in text and "transmit power" not in text
