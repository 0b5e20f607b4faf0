package main

import (
	"fmt"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/auto"
)

// addLayout adds the flags that choose which cookie, table, priorities, meter ids and group ids modacast
// uses on a switch.
func addLayout(flags *pflag.FlagSet, layout *qos.Layout) {
	*layout = qos.DefaultLayout()
	flags.Uint32Var(&layout.Cookie, "cookie", layout.Cookie, "upper half of the cookie of our flows")
	flags.Uint8Var(&layout.Table, "table", layout.Table, "table of our flows; unless it is 0, the other controller must lead all packets there")
	flags.Uint16Var(&layout.Priority, "priority", layout.Priority, "lowest of the 16 priorities of our flows")
	flags.Uint32Var((*uint32)(&layout.FirstMeter), "first-meter", uint32(layout.FirstMeter), "first of our meter ids; 1 with --queues fixed, if embedded")
	flags.Uint32Var((*uint32)(&layout.FirstGroup), "first-group", uint32(layout.FirstGroup), "first of our group ids")
	flags.Uint32Var(&layout.Sessions, "max-sessions", layout.Sessions, "most sessions, which sets how many meter and group ids are ours")
	for _, name := range []string{"cookie", "first-meter", "first-group"} {
		flag := flags.Lookup(name)
		value, _ := flags.GetUint32(name)
		flag.DefValue = fmt.Sprintf("%#x", value)
	}
}

// fitLayout makes the meter ids start at 1 where all queues are fixed, since a hardware switch has no high ids. The
// default stays if another controller may own the low ones.
func (o *serveOptions) fitLayout(flags *pflag.FlagSet) {
	if o.queues.choice.Default == auto.Fixed && !o.plugin.OtherController && !flags.Changed("first-meter") {
		o.plugin.Layout.FirstMeter = 1
	}
}
