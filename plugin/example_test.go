package plugin_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// This runs on a fake network. For real switches, take the queues from tc.Open and
// the listener from net.Listen.
func ExamplePlugin() {
	network, err := fakenet.Start(testenv.Spec{
		Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2"},
		Links: []testenv.Link{
			{A: "h1", B: "s1", Rate: 100 * topology.Mbit},
			{A: "s1", B: "s2", Rate: 10 * topology.Mbit, Delay: 5 * time.Millisecond},
			{A: "s2", B: "h2", Rate: 100 * topology.Mbit},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	modacast, err := plugin.New(plugin.Config{Queues: network.Queues()})
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	ended := make(chan error)
	go func() { ended <- modacast.Run(ctx, plugin.Embedded{Listener: network.Listener()}) }()
	for ctx.Err() == nil && len(modacast.Snapshot().Graph.Links) < 2 {
		time.Sleep(50 * time.Millisecond)
	}

	session, err := modacast.Add(ctx, controller.Request{
		Name: "talk", Source: network.Addr("h1"), Group: netip.MustParseAddr("239.1.1.1"), Receivers: []netip.Addr{network.Addr("h2")},
		Traffic: qos.Traffic{Rate: 200 * topology.Kbit, Burst: 3000}, MaxDelay: 500 * time.Millisecond,
	})
	if err != nil {
		fmt.Println(err)
	} else {
		for _, link := range session.Links {
			fmt.Println(link.Name())
		}
	}

	stop()
	if err := <-ended; err != nil {
		fmt.Println(err)
	}
	// Output:
	// 10.0.0.1->s1
	// s1->s2
	// s2->10.0.0.2
}
