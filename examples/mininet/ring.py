#!/usr/bin/python3
"""A looped Mininet for modacast: four switches in a ring, at 10 Mbit/s.

Switch sN has the host hN, at 10.0.0.N, and the host fN, at 10.0.0.1N. The
links of the f hosts are not limited, so they can flood any other link.
Run this as root, beside `modacast serve`.
"""
from functools import partial

from mininet.cli import CLI
from mininet.link import TCLink
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import Topo

SIZE = 4
MBIT = 10


class Ring(Topo):
    def build(self):
        switches = [self.addSwitch(f"s{n}") for n in range(1, SIZE + 1)]
        for n, switch in enumerate(switches, start=1):
            self.addLink(self.addHost(f"h{n}", ip=f"10.0.0.{n}/8"), switch, bw=MBIT)
            self.addLink(self.addHost(f"f{n}", ip=f"10.0.0.1{n}/8"), switch)
        for switch, neighbour in zip(switches, switches[1:] + switches[:1]):
            self.addLink(switch, neighbour, bw=MBIT)


def main():
    setLogLevel("info")
    network = Mininet(
        Ring(),
        switch=partial(OVSSwitch, datapath="user"),
        link=TCLink,
        controller=partial(RemoteController, ip="127.0.0.1", port=6653),
    )
    try:
        network.start()
        # The userspace datapath would forward TCP and UDP with checksums unfinished.
        for host in network.hosts:
            host.cmd("ethtool", "-K", host.defaultIntf(), "tx", "off")
        CLI(network)
    finally:
        network.stop()


if __name__ == "__main__":
    main()
