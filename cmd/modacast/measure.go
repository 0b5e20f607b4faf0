package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/internal/cli/declare"
	"github.com/modacast/modacast/internal/format/capture"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/plaintext"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/format/textfile"
	"github.com/modacast/modacast/topology"
)

const (
	defaultWatch = 10 * time.Second
	highestVLAN  = 4094
)

// measureFlags choose a stream, and say how to declare it.
type measureFlags struct {
	// source is an address, or for a live stream also a name that the server knows.
	source string
	group  netip.Addr
	vlan   uint16
	watch  time.Duration
	method string
	margin percentage
	rate   topology.Rate
	server *remote
}

func measureCommand(out *output) *cobra.Command {
	f := measureFlags{watch: defaultWatch, margin: envelope.DefaultMargin}
	cmd := &cobra.Command{
		Use: "measure [FILE]", Short: "Find the rate and burst to declare, from a live stream or a capture", Args: cobra.MaximumNArgs(1),
		Long: "Measure finds the token buckets that a stream fits, and prints a session add line for it.\n" +
			"It reads a pcap or pcapng file, or has the server watch the stream at its first switch.",
		Example: "  modacast measure --source 10.0.0.1 --group 239.1.1.1 --for 30s\n  modacast measure video.pcap",
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.source, "source", "", "`IP` address of the sending host, or its name if it is watched live; a capture of one stream needs none")
	addQuantity(flags, &f.group, "group", "IP", parseGroup, "address of the multicast group; a capture of one stream needs none")
	flags.Uint16Var(&f.vlan, "vlan", 0, "`id` of the VLAN that its frames are tagged with")
	addQuantity(flags, &f.watch, "for", "time", quantity.ParseDuration, "how long to watch a live stream")
	addChoice(flags, &f.method, "method", "how the server watches a live stream", "auto", "socket", "openflow")
	addQuantity(flags, &f.margin, "margin", "share", parseMargin, "how much to add to the observed rate and burst")
	addQuantity(flags, &f.rate, "rate", "rate", parseMeterRate, "declare this rate, and find the burst that it needs")
	f.server = addRemote(flags)

	cmd.PreRunE = f.check
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		measure := f.fromFile
		wrap := action
		if len(args) == 0 {
			measure = f.fromServer
			wrap = f.server.action
		}
		return wrap(func(cmd *cobra.Command, args []string) error {
			measurement, err := measure(cmd, args)
			if err != nil {
				return err
			}
			measurement, err = declare.Choose(measurement, f.rate, float64(f.margin))
			if err != nil {
				return err
			}
			return show(out, 0, measurement, func(w io.Writer, m client.Measurement) { declare.Print(w, m, serverFlags(f.server)) })
		})(cmd, args)
	}
	return cmd
}

func (f *measureFlags) check(cmd *cobra.Command, args []string) error {
	source := f.sourceAddress()
	switch {
	case source.IsMulticast() || f.source != "" && !source.IsValid() && !hostnames.IsName(f.source):
		return fmt.Errorf("--source %q is not a host's IP address or name", f.source)
	case len(args) == 1 && hostnames.IsName(f.source):
		return errors.New("a capture has no names of hosts; give --source an IP address")
	case f.vlan > highestVLAN:
		return fmt.Errorf("--vlan %d is above %d", f.vlan, highestVLAN)
	case source.IsValid() && f.group.IsValid() && source.Is4() != f.group.Is4():
		return errors.New("--source and --group must both be IPv4, or both IPv6")
	case len(args) == 0 && (f.source == "" || !f.group.IsValid()):
		return errors.New("give a capture file, or both --source and --group to watch a live stream")
	case len(args) == 1 && (cmd.Flags().Changed("for") || cmd.Flags().Changed("method")):
		return errors.New("--for and --method are for a live stream; a capture is read to its end")
	}
	return nil
}

// fromFile measures a capture. An interrupt does not stop the reading of standard input: it ends the tcpdump
// that writes there, and the result is still wanted.
func (f *measureFlags) fromFile(cmd *cobra.Command, args []string) (client.Measurement, error) {
	path := args[0]
	input := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return client.Measurement{}, badInput(err)
		}
		defer file.Close()
		// Closing the file makes the next read fail.
		defer context.AfterFunc(cmd.Context(), func() { _ = file.Close() })()
		input = file
	}
	filter := capture.Filter{Source: f.sourceAddress(), Group: f.group}
	if cmd.Flags().Changed("vlan") {
		filter.VLAN = &f.vlan
	}
	result, err := capture.Measure(input, filter)
	if errors.Is(err, os.ErrClosed) {
		return client.Measurement{}, cmd.Context().Err()
	}
	if err != nil {
		return client.Measurement{}, badInput(fmt.Errorf("%s: %w", plaintext.Line(textfile.Label(path)), err))
	}
	return declare.FromCapture(result), nil
}

// fromServer has the server watch a live stream.
func (f *measureFlags) fromServer(cmd *cobra.Command, _ []string) (client.Measurement, error) {
	source, err := withHostNames(cmd.Context(), f.server, func(names hostnames.Table) (netip.Addr, error) { return names.Addr(f.source, f.group) })
	if err != nil {
		return client.Measurement{}, badInput(err)
	}
	return f.server.Measure(cmd.Context(), client.MeasureRequest{
		Source: source.String(), Group: f.group.String(), VLAN: f.vlan, For: quantity.InMicros(f.watch), Method: f.method,
	})
}

// serverFlags repeats the flags that chose the server, for a command line that is to reach the same one.
func serverFlags(server *remote) (text string) {
	for _, flag := range [][2]string{{"api", strings.Join(server.config.Addresses, ",")}, {"api-ca", server.config.CAFile}, {"token-file", server.tokenFile}} {
		if flag[1] != "" {
			text += " --" + flag[0] + " " + declare.Quote(flag[1])
		}
	}
	return text
}

// sourceAddress returns the source's address, or the zero address if --source is absent or is not an address.
func (f *measureFlags) sourceAddress() netip.Addr {
	address, _ := netip.ParseAddr(f.source)
	return address.Unmap().WithZone("")
}

func parseGroup(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || !address.IsMulticast() {
		return netip.Addr{}, errors.New("give a multicast address without a port, such as 239.1.1.1")
	}
	return address.Unmap().WithZone(""), nil
}

func parseMeterRate(text string) (topology.Rate, error) {
	rate, err := quantity.ParseRate(text)
	if err == nil && rate < topology.Kbit {
		err = errors.New("it must be at least 1kbit")
	}
	return rate, err
}

// percentage is a share that is printed in percent.
type percentage float64

func (p percentage) String() string { return declare.Percent(float64(p)) }

func parseMargin(text string) (percentage, error) {
	if text == "0" || text == "0%" {
		return 0, nil
	}
	share, err := quantity.ParseShare(text)
	return percentage(share), err
}
