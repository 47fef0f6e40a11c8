"""Captures, read by tshark with no options."""

import json
import subprocess

import pytest
from conftest import HOST, PATIENCE, free_ports, program, serving
from fleet import Fleet
from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer

FIELDS = ["frame.interface_name", "modbus.func_code", "modbus.regval_uint16", "frame.comment", "_ws.expert"]


def talk(client):
    client.write_register(1072, 1234)
    client.read_holding_registers(1072)
    client.read_holding_registers(1072)
    client.write_registers(3, [1, 2])
    client.write_coils(0, [True] * 9)
    client.read_coils(0, count=9)
    client.readwrite_registers(read_address=0, read_count=2, write_address=5, values=[7])
    client.read_holding_registers(60000)


@pytest.mark.parametrize("transport, listen", [("Tcp", HOST), ("RtuOverTcp", HOST), ("Tcp", "::1")])
def test_both_sides_decode_as_modbus_tcp_with_nothing_malformed(tmp_path, transport, listen):
    (port, device_port), file = free_ports(2), tmp_path / "capture.pcapng"
    framer = FramerType.SOCKET if transport == "Tcp" else FramerType.RTU
    device = serving(lambda device: ModbusTcpServer(device, framer=framer, address=(HOST, device_port)))
    with device, Fleet(tmp_path) as fleet:
        fleet.start("hall")
        place = {"ListenAddress": listen, "ListenPort": port, "Port": device_port}
        fleet.apply([{"Name": "press", "Transport": transport, **place}])
        command = [program("mbctl"), "--context", fleet.context, "capture", "--plc", "press", "--for", "3s"]
        with subprocess.Popen([*command, "-w", file], stderr=subprocess.PIPE, text=True) as capture:
            assert "recording" in capture.stderr.readline()
            with ModbusTcpClient(listen, port=port, timeout=PATIENCE, retries=0) as client:
                talk(client)
            assert capture.wait(PATIENCE) == 0

    tshark = [
        "tshark",
        "-n",
        "-r",
        file,
        "-T",
        "json",
        *(f"-e{field}" for field in FIELDS),
        "-e_ws.malformed",
    ]
    packets = [each["_source"]["layers"] for each in json.loads(subprocess.check_output(tshark))]
    assert not [packet for packet in packets if "_ws.malformed" in packet]
    assert all("(Comment/Comment)" in note for packet in packets for note in packet.get("_ws.expert", []))

    def side(name, field):
        ours = (packet for packet in packets if name in packet["frame.interface_name"][0])
        return [value for packet in ours for value in packet.get(field, [])]

    # The second read is a cache hit, and 1234 is 0x1234 on the device.
    assert side("client", "modbus.func_code")[::2] == ["6", "3", "3", "16", "15", "1", "23", "3"]
    assert side("device", "modbus.func_code")[1::2] == ["6", "3", "16", "15", "1", "23", "3"]
    assert "1234" in side("client", "modbus.regval_uint16") and "4660" in side(
        "device", "modbus.regval_uint16"
    )
    for name, real_port in [("client", port), ("device", device_port)]:
        assert f"The server's real port is {real_port}." in side(name, "frame.comment")
