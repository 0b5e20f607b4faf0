package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/internal/ovs/ovshtb"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/ovsdb"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/topology"
)

// queueFlags choose and configure the back ends that manage the switches' queues: tc, OVSDB or fixed.
type queueFlags struct {
	choice        auto.Choice
	servers       []ovsclient.Endpoint
	key, cert, ca string
	rates         perPort[topology.Rate]
	fixed         fixedFlags
	queueLength   int
	stacked       portNames
}

func (f *queueFlags) add(flags *pflag.FlagSet) {
	f.choice.Switches = map[openflow.DatapathID]auto.Kind{}
	f.choice.Ports = map[openflow.DatapathID]map[string]auto.Kind{}
	flags.Func("queues", "`kind` of queues: auto, tc, ovsdb or fixed; ID=kind for the switch with that datapath id, or ID/PORT=kind; repeatable (default auto)",
		f.setKind)
	flags.Func("ovsdb", "OVSDB `server` of switches on another machine: unix:PATH, tcp:HOST:PORT or ssl:HOST:PORT; repeatable", f.addServer)
	flags.StringVar(&f.key, "ovsdb-key", "", "PEM `file` of our private key, for ssl")
	flags.StringVar(&f.cert, "ovsdb-cert", "", "PEM `file` of our certificate, for ssl")
	flags.StringVar(&f.ca, "ovsdb-ca", "", "PEM `file` of the CA that signed the servers' certificates, for ssl")
	f.addPortFlags(flags)
	flags.IntVar(&f.queueLength, "txqueuelen", ovshtb.DefaultQueueLength, "the least txqueuelen, in `frames`, of the ports that have OVSDB queues")
	f.fixed.add(flags)
}

// addPortFlags adds the flags that describe ports, which the agent has too.
func (f *queueFlags) addPortFlags(flags *pflag.FlagSet) {
	f.rates = perPort[topology.Rate]{}
	flags.Func("port-rate", "`rate` to shape every port to, unless tc finds a limiter there; PORT=, ID/PORT= or ID/*= before it for some ports; repeatable",
		f.rates.setter(parsePositiveRate))
	f.stacked.add(flags, "allow-stacked", "`port` that is a VLAN, a bond or a tunnel, which sessions may use at your risk")
}

func (f *queueFlags) tcOptions() tc.Options {
	return tc.Options{AllowStacked: f.stacked.has, Rate: f.rate}
}

func parseDatapathID(text string) (openflow.DatapathID, error) {
	id, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(text, "0x"), ":", ""), 16, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a datapath id of up to 16 hexadecimal digits", text)
	}
	return openflow.DatapathID(id), nil
}

func (f *queueFlags) setKind(text string) error {
	sw, name, forOne := strings.Cut(text, "=")
	if !forOne {
		name = text
	}
	kind := auto.Kind(name)
	if !slices.Contains([]auto.Kind{auto.Auto, auto.TC, auto.OVSDB, auto.Fixed}, kind) {
		return fmt.Errorf("%q is not auto, tc, ovsdb or fixed", name)
	}
	if !forOne {
		f.choice.Default = kind
		return nil
	}
	sw, port, forPort := strings.Cut(sw, "/")
	id, err := parseDatapathID(sw)
	switch {
	case err != nil:
		return err
	case !forPort || port == "*":
		f.choice.Switches[id] = kind
	case port == "":
		return errors.New("the port's name is missing")
	case f.choice.Ports[id] == nil:
		f.choice.Ports[id] = map[string]auto.Kind{port: kind}
	default:
		f.choice.Ports[id][port] = kind
	}
	return nil
}

func (f *queueFlags) addServer(text string) error {
	endpoint, err := ovsclient.ParseEndpoint(text)
	if err == nil && !slices.Contains(f.servers, endpoint) {
		f.servers = append(f.servers, endpoint)
	}
	return err
}

func parsePositiveRate(text string) (topology.Rate, error) {
	rate, err := quantity.ParseRate(text)
	if err == nil && rate <= 0 {
		err = errors.New("the rate must be positive")
	}
	return rate, err
}

func (f *queueFlags) rate(port topology.Port) topology.Rate { return f.rates.of(port) }

// check validates the combination of flags. If an OVSDB server uses ssl, check also loads the certificates
// and returns the TLS configuration.
func (f *queueFlags) check() (*tls.Config, error) {
	if err := f.checkFixed(); err != nil {
		return nil, err
	}
	secure := slices.ContainsFunc(f.servers, func(e ovsclient.Endpoint) bool { return e.Method == "ssl" })
	switch {
	case f.queueLength <= 0:
		return nil, errors.New("--txqueuelen must be positive")
	case !secure && f.key+f.cert+f.ca != "":
		return nil, errors.New("--ovsdb-key, --ovsdb-cert and --ovsdb-ca are for an --ovsdb that starts with ssl")
	case !secure:
		return nil, nil
	case f.key == "" || f.cert == "" || f.ca == "":
		return nil, errors.New("an --ovsdb that starts with ssl needs --ovsdb-key, --ovsdb-cert and --ovsdb-ca")
	}
	return ovsdb.LoadTLS(f.key, f.cert, f.ca)
}

// kinds lists the default choice and all the others.
func (f *queueFlags) kinds() []auto.Kind {
	kinds := slices.AppendSeq([]auto.Kind{f.choice.Default}, maps.Values(f.choice.Switches))
	for _, ports := range f.choice.Ports {
		kinds = slices.AppendSeq(kinds, maps.Values(ports))
	}
	return kinds
}

func (f *queueFlags) chooses(kind auto.Kind) bool { return slices.Contains(f.kinds(), kind) }

// allFixed reports whether every port has fixed queues, so that no privilege is needed.
func (f *queueFlags) allFixed() bool {
	return !slices.ContainsFunc(f.kinds(), func(kind auto.Kind) bool { return kind != auto.Fixed })
}

// queueBackend is a back end that must be closed.
type queueBackend interface {
	qos.Queues
	io.Closer
}

func (f *queueFlags) open(log *slog.Logger) (queueBackend, error) {
	secure, err := f.check()
	if err != nil {
		return nil, badInput(err)
	}
	fixedQueues, err := f.openFixed()
	if err != nil {
		return nil, badInput(err)
	}
	if f.allFixed() {
		return fixedQueues, nil
	}
	config := ovsdb.Config{TLS: secure, Rate: f.rate, QueueLength: f.queueLength, Log: log}
	for _, server := range f.servers {
		config.Servers = append(config.Servers, server.String())
	}
	if len(f.servers) == 0 && f.chooses(auto.OVSDB) {
		config.Servers = []string{ovsclient.Local().String()}
	}
	backend, err := auto.Open(f.choice, config)
	if err != nil {
		return nil, err
	}
	backend.SetFixed(fixedQueues)
	backend.SetOptions(f.tcOptions())
	return backend, nil
}
