package stored

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"runtime/debug"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
)

// samples returns copies of the records in plugin/testdata, which encoding/json alone wrote.
func samples(tb testing.TB, version int) []string {
	tb.Helper()
	data, err := os.ReadFile(fmt.Sprintf("testdata/version-%d.jsonl", version))
	if err != nil {
		tb.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(data)), "\n")
}

// checkEncode compares Encode with encoding/json.
func checkEncode(t *testing.T, r controller.Record, policy string) []byte {
	t.Helper()
	want, wantErr := json.Marshal(fromRecord(r, policy, getScratch()))
	got, err := Encode(r, policy)
	if !bytes.Equal(got, want) || fmt.Sprint(err) != fmt.Sprint(wantErr) {
		t.Fatalf("Encode gave %s, %v\nwant %s, %v", got, err, want, wantErr)
	}
	return got
}

// checkScanner compares the fast path with encoding/json, and reports whether it took the input.
func checkScanner(t *testing.T, data []byte) bool {
	t.Helper()
	got := unmarshalFast(data, getScratch())
	if got == nil {
		return false
	}
	var want record
	if err := json.Unmarshal(data, &want); err != nil || !reflect.DeepEqual(got, &want) {
		t.Fatalf("the scanner and encoding/json (error: %v) disagree on %s", err, data)
	}
	return true
}

func TestSamplesTakeTheFastPathAndAreWrittenAsBefore(t *testing.T) {
	for version := 1; version <= Version; version++ {
		for _, sample := range samples(t, version) {
			r, policy, err := Decode([]byte(sample))
			if err != nil || !checkScanner(t, []byte(sample)) {
				t.Fatalf("the fast path did not take %s: %v", sample, err)
			}
			if again := checkEncode(t, r, policy); version == Version && string(again) != sample {
				t.Errorf("got  %s\nwant %s", again, sample)
			}
		}
	}
}

// fill sets every part of a value to something other than zero.
func fill(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[address]():
		v.Set(reflect.ValueOf(address{addr: netip.MustParseAddr("fd00::1")}))
	case v.CanInt():
		v.SetInt(1<<(v.Type().Bits()-1) - 1)
	case v.CanUint():
		v.SetUint(1<<v.Type().Bits() - 1)
	case v.Kind() == reflect.String:
		v.SetString("x")
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field)
		}
	default:
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		}
		for i := range v.Len() {
			fill(v.Index(i))
		}
	}
}

func TestEveryFieldOfALinkIsWrittenAndScanned(t *testing.T) {
	links := make([]link, 2)
	fill(reflect.ValueOf(links).Index(0))
	got := appendLinks(nil, links)
	s := scanner{data: got, buffers: getScratch()}
	if scanned := s.links(); s.failed || !reflect.DeepEqual(scanned, links) {
		t.Errorf("%s was scanned as %+v", got, scanned)
	}
	if want, _ := json.Marshal(links); !bytes.Equal(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestDamageIsRefused(t *testing.T) {
	sample := samples(t, Version)[0]
	for _, c := range []struct{ old, damaged, want string }{
		{`"version":2`, `"version":3`, "from a later modacast"},
		{`"version":2`, `"version":3,"policy":1`, "from a later modacast"},
		{`"version":2`, `"version":0`, "it is damaged: its version or a tree is missing"},
		{`"live":`, `"draining":[null],"live":`, "it is damaged: its version or a tree is missing"},
		{`"links":`, `"lynx":`, "it is damaged: a tree has no links"},
		{`"egress":0`, `"egress":9`, "has no kind of port"},
		{`"egress":0`, `"egress":-1`, "has no kind of port"},
		{`"egress":0`, `"egress":00`, "it is damaged: invalid character"},
		{`"queue":`, `"queue":999999999999`, "it is damaged: json: cannot unmarshal number"},
		{`"hosts":["`, `"hosts":["x`, "it is damaged: ParseAddr"},
		{sample[len(sample)/2:], "", "it is damaged: unexpected end"},
	} {
		_, _, err := Decode([]byte(strings.Replace(sample, c.old, c.damaged, 1)))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q gave %v, want %q", c.damaged, err, c.want)
		}
	}
}

// checkNoSpareCapacity looks at every slice that a value refers to.
func checkNoSpareCapacity(t *testing.T, v reflect.Value) {
	t.Helper()
	switch v.Kind() {
	case reflect.Pointer:
		checkNoSpareCapacity(t, v.Elem())
	case reflect.Struct:
		for _, field := range v.Fields() {
			checkNoSpareCapacity(t, field)
		}
	case reflect.Slice:
		if v.Cap() != v.Len() {
			t.Errorf("a %v of length %d has capacity %d", v.Type(), v.Len(), v.Cap())
		}
		for i := range v.Len() {
			checkNoSpareCapacity(t, v.Index(i))
		}
	}
}

func TestDecodedSessionsAreCompact(t *testing.T) {
	// A garbage collection could start new shared copies of the names.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	r := largeRecord()
	r.Live.Unheld = &controller.Fallback{Reason: "no agent", Switches: []openflow.DatapathID{1, 2, 3}}
	r.Draining = []*controller.Session{r.Live, r.Live, r.Live}
	data := checkEncode(t, r, "video")
	var indented bytes.Buffer
	if err := json.Indent(&indented, data, "", " "); err != nil || !checkScanner(t, data) || checkScanner(t, indented.Bytes()) {
		t.Fatalf("want one input for each path; error: %v", err)
	}
	fast, _, _ := Decode(data)
	slow, _, _ := Decode(indented.Bytes())
	if fast.Live == nil || !reflect.DeepEqual(fast, slow) {
		t.Fatal("the two paths give different records")
	}
	checkNoSpareCapacity(t, reflect.ValueOf([]controller.Record{fast, slow}))
	for i, a := range fast.Live.Links {
		b := slow.Draining[0].Links[i]
		for _, pair := range [][2]string{{a.From, b.From}, {a.To, b.To}, {a.Interface, b.Interface}} {
			if unsafe.StringData(pair[0]) != unsafe.StringData(pair[1]) {
				t.Fatalf("%q is not shared", pair[0])
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	const links = `,"links":[{"from":"a","to":"b","if":"c","in":[1,2],"hosts":["10.0.0.1"],"delay":[1,2,3],"egress":0,"allowance":4,"traffic":[5,6],"budget":7}]`
	const fields = `"egresses":[{}]` + links
	for _, rest := range []string{
		`"live":{` + fields + `}`,
		`"live":{` + fields + `},"draining":[{` + fields + `}]`,
		`"draining":[{` + fields + `}],"live":{` + strings.Replace(fields, `"a"`, `"z"`, 1) + `}`,
		`"live":{` + fields + links + `}`,
		`"live":{` + fields + `,"LINKS":[{"to":"z"}]}`,
		`"live":{` + fields + `,"l\u0069nks":[{"to":"z"}]}`,
		`"live":{` + fields + `,"linkſ":[{"to":"z"}]}`,
		`"other":{` + fields + `},"live":{"links":[{"egress":1}]}`,
		`"live":{` + strings.Replace(fields, `[1,2]`, `[18446744073709551616,2]`, 1) + `}`,
		`"live":{` + strings.Replace(fields, `:7`, `:9223372036854775808`, 1) + `}`,
	} {
		f.Add([]byte(`{"version":2,` + rest + `}`))
	}
	for _, sample := range samples(f, Version) {
		f.Add([]byte(sample))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		checkScanner(t, data)
		if r, policy, err := Decode(data); err == nil {
			checkEncode(t, r, policy)
		}
	})
}

func FuzzEncode(f *testing.F) {
	f.Add("s1", int64(1), uint64(1), 0.5)
	f.Add("a<b>&\"\\\n\x7f\xff\u2028é", int64(-1<<63), uint64(1<<64-1), 1e-9)
	f.Add(linksKey+"null", int64(0), uint64(0), 1e30)
	sample := []byte(samples(f, Version)[0])
	f.Fuzz(func(t *testing.T, text string, signed int64, unsigned uint64, cost float64) {
		r, _, err := Decode(sample)
		if err != nil {
			t.Fatal(err)
		}
		r.Live.Name, r.Live.Cost = text, cost
		l := &r.Live.Links[1]
		l.From, l.Interface, l.Budget, l.Held, l.Out.Switch = text, text, time.Duration(signed), time.Duration(signed), openflow.DatapathID(unsigned)
		l.Hosts = []netip.Addr{{}, netip.MustParseAddr("fe80::1").WithZone(text), netip.MustParseAddr("::ffff:10.0.0.1")}
		r.Draining = append(r.Draining, r.Live)
		checkScanner(t, checkEncode(t, r, text))
	})
}

func TestClassesAndBorrowedMetersAreKept(t *testing.T) {
	r, policy, err := Decode([]byte(samples(t, Version)[0]))
	if err != nil {
		t.Fatal(err)
	}
	r.Live.Plan.MeterSlot = 7
	r.Live.Links[1].Hop.Class = 2
	r.Live.Links[1].Hop.Limit = 20 * time.Millisecond
	data := checkEncode(t, r, policy)
	again, _, err := Decode(data)
	if err != nil || !checkScanner(t, data) || !reflect.DeepEqual(again, r) {
		t.Errorf("%s gave %+v and %v", data, again.Live, err)
	}
}
