"""A learning switch for os-ken, as careless as the usual ones.

It empties a switch's tables when that connects, floods whatever it does not
know, LLDP included, and prints any packet or flow of modacast's that it is shown.
"""
from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as wire

PROBE = b"\x0amod"


class Learning(app_manager.OSKenApp):
    OFP_VERSIONS = [of.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}

    @staticmethod
    def install(switch, priority, match, port):
        actions = [wire.OFPActionOutput(port, of.OFPCML_NO_BUFFER)]
        switch.send_msg(wire.OFPFlowMod(switch, priority=priority, match=match,
                                        instructions=[wire.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]))

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        switch.send_msg(wire.OFPRoleRequest(switch, of.OFPCR_ROLE_MASTER, 0))
        switch.send_msg(wire.OFPFlowStatsRequest(switch))
        switch.send_msg(wire.OFPFlowMod(switch, command=of.OFPFC_DELETE, table_id=of.OFPTT_ALL,
                                        out_port=of.OFPP_ANY, out_group=of.OFPG_ANY))
        self.install(switch, 0, wire.OFPMatch(), of.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def listed(self, event):
        print("LISTED", sum(flow.cookie >> 32 == 0x6D6F6461 for flow in event.msg.body), "of modacast's flows", flush=True)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def refused(self, event):
        print("REFUSED", event.msg, flush=True)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet(self, event):
        message, switch = event.msg, event.msg.datapath
        to, source, arrival = message.data[:6], message.data[6:12], message.match["in_port"]
        if PROBE in (to[:4], source[:4]):
            print("SAW A PROBE", message.data[:14].hex(), flush=True)
        self.ports[switch.id, source] = arrival
        port = self.ports.get((switch.id, to), of.OFPP_FLOOD)
        if port != of.OFPP_FLOOD:
            self.install(switch, 1, wire.OFPMatch(in_port=arrival, eth_src=source.hex(":"), eth_dst=to.hex(":")), port)
        switch.send_msg(wire.OFPPacketOut(switch, of.OFP_NO_BUFFER, arrival, [wire.OFPActionOutput(port)], message.data))
