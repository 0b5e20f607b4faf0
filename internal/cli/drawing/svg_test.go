package drawing_test

import (
	"encoding/xml"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/drawing"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

type label struct {
	X      float64 `xml:"x,attr"`
	Y      float64 `xml:"y,attr"`
	Width  float64 `xml:"width,attr"`
	Height float64 `xml:"height,attr"`
}

type picture struct {
	Width  float64  `xml:"width,attr"`
	Height float64  `xml:"height,attr"`
	Labels []label  `xml:"rect"`
	Texts  []string `xml:"text"`
}

// draw plans a session between random nodes, and returns its picture and how many labels that should have.
func draw(t *testing.T, m *topofile.Map, seed uint64, receivers int) (drawn picture, labels int) {
	t.Helper()
	request := controller.Request{
		Name: "plan", Group: netip.MustParseAddr("239.1.1.1"), Traffic: qos.Traffic{Rate: topology.Mbit, Burst: 15_000}, MaxDelay: time.Second,
	}
	nodes := rand.New(rand.NewPCG(seed, 1)).Perm(len(m.Nodes))
	request.Source = offline.Addr(nodes[0])
	for _, node := range nodes[1:min(1+receivers, len(nodes))] {
		request.Receivers = append(request.Receivers, offline.Addr(node))
	}
	session, err := controller.New(controller.Config{Allowance: qos.DefaultAllowance}).Admit(t.Context(), offline.Network(m, 0.9), request)
	if err != nil {
		t.Fatal(err)
	}
	text := strings.Replace(string(drawing.New(m, session).SVG()), `<rect width="100%" height="100%" fill="white"/>`, "", 1)
	if err := xml.Unmarshal([]byte(text), &drawn); err != nil {
		t.Fatal(err)
	}
	return drawn, 2*len(session.Plan.Switches()) - 1
}

func wantReadable(t *testing.T, path string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	m, err := topofile.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	for seed := range uint64(40) {
		drawn, want := draw(t, m, seed, 1+int(seed))
		if len(drawn.Labels) != want || !slices.Contains(drawn.Texts, "The source's switch") {
			t.Fatalf("seed %d: %d labels, want %d and a legend", seed, len(drawn.Labels), want)
		}
		for i, a := range drawn.Labels {
			// The file rounds to a tenth of a pixel.
			covers := func(b label) bool {
				return a.X+0.2 < b.X+b.Width && b.X+0.2 < a.X+a.Width && a.Y+0.2 < b.Y+b.Height && b.Y+0.2 < a.Y+a.Height
			}
			if slices.ContainsFunc(drawn.Labels[:i], covers) || a.X < 0 || a.Y < 0 || a.X+a.Width > drawn.Width || a.Y+a.Height > drawn.Height {
				t.Errorf("seed %d: the label at %+v covers another, or is cut off", seed, a)
			}
		}
	}
}

func TestLabelsDoNotOverlap(t *testing.T) { wantReadable(t, "../../../examples/backbone.yaml") }

func TestLabelsDoNotOverlapOnGeant(t *testing.T) {
	wantReadable(t, need.Data(t, "zoo/Geant2012.graphml")[0])
}
