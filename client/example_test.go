package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/topology"
)

// This asks for too much, and then for twice the least delay that the refusal names.
func Example() {
	ctx := context.Background()
	modacast, err := client.New(client.Config{Addresses: []string{address}})
	if err != nil {
		log.Fatal(err)
	}
	defer modacast.Close()

	request := client.Request{
		Name: "talk", Source: "10.0.0.1", Group: "239.1.1.1", Receivers: []string{"10.0.0.2"},
		Rate: 200 * topology.Kbit, Burst: 3000, MaxDelay: client.Micros(1000),
	}
	session, err := modacast.Add(ctx, request)
	if refusal, refused := errors.AsType[*client.Refusal](err); refused {
		fmt.Println("refused for", refusal.Cause)
		request.MaxDelay = 2 * refusal.LeastDelay
		session, err = modacast.Add(ctx, request)
	}
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println(session.Name, "is policed at", session.Meter.Switch)
	if removal, err := modacast.Remove(ctx, session.Name); err == nil {
		fmt.Println(removal.Status)
	}
	// Output:
	// refused for delay
	// talk is policed at s1
	// removed
}
