package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/api"
)

// reconnectPause is the wait between attempts to reach a server that has gone.
const reconnectPause = time.Second

type eventOptions struct {
	client  api.Client
	session string
	follow  bool
}

func eventsCommand(out *output) *cobra.Command {
	var o eventOptions
	cmd := &cobra.Command{
		Use: "events", Short: "Follow joins, repairs and bounds at risk", Args: cobra.NoArgs,
		Long: "Print the latest events, and then each new one until interrupted. With --json, each is one line.",
		RunE: action(func(cmd *cobra.Command, _ []string) error { return o.run(cmd, out) }),
	}
	addClient(cmd.Flags(), &o.client)
	cmd.Flags().StringVar(&o.session, "session", "", "print only the events of the session with this `name`")
	cmd.Flags().BoolVar(&o.follow, "follow", true, "wait for new events; --follow=false ends after the past ones")
	return cmd
}

func (o *eventOptions) run(cmd *cobra.Command, out *output) error {
	ctx := cmd.Context()
	list, err := o.client.Events(ctx, 0, false)
	if err != nil {
		return err
	}
	for last, started, lost := uint64(0), list.Started, false; ; {
		if err == nil && !list.Started.Equal(started) {
			// The server has restarted, and counts from 1 again.
			last, started, list.Events = 0, list.Started, nil
		}
		for _, event := range list.Events {
			if missed := event.Number - last - 1; missed > 0 && last > 0 {
				fmt.Fprintf(cmd.ErrOrStderr(), "modacast: %d events were missed\n", missed)
			}
			if last = event.Number; o.session == "" || o.session == event.Session {
				if err := printEvent(out, event); err != nil {
					return err
				}
			}
		}
		if !o.follow {
			return nil
		}
		if list, err = o.client.Events(ctx, last, !lost); ctx.Err() != nil {
			return nil
		}
		if err != nil && !lost {
			fmt.Fprintf(cmd.ErrOrStderr(), "modacast: %v; trying again\n", err)
		}
		if lost = err != nil; lost {
			time.Sleep(reconnectPause)
		}
	}
}

func printEvent(out *output, e api.Event) error {
	if out.json {
		return json.NewEncoder(out.w).Encode(e)
	}
	subject := slices.DeleteFunc([]string{e.Session, e.Link, strings.Join(e.Receivers, ",")}, func(part string) bool { return part == "" })
	detail := strings.Trim(strings.Join(subject, " ")+": "+e.Text, ": ")
	_, err := fmt.Fprintf(out.w, "%s  %-12s  %s\n", e.Time.Local().Format("15:04:05.000"), e.Kind, detail)
	return err
}
