package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/modafile"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/internal/testutil/compat"
)

func readConfig(text []byte) error {
	policies, err := settings.FromFile(serveCommand().LocalNonPersistentFlags(), text)
	if err == nil {
		_, err = policies.Read(nil)
	}
	return err
}

func readSessions(text []byte) error {
	_, err := settings.ReadSessions(text, nil)
	return err
}

// errorOf turns a parser into a function that only says whether a text is accepted.
func errorOf[T any](parse func([]byte) (T, error)) func([]byte) error {
	return func(text []byte) error {
		_, err := parse(text)
		return err
	}
}

func describeSettings(t *testing.T, facts compat.Facts) {
	describeVariables(t, facts)
	for _, key := range knownKeys(t, readConfig, "KEY") {
		facts.Offer("configuration key "+key, "exists")
		if readConfig([]byte(key+": []")) == nil {
			facts.Offer("configuration key "+key, "takes a list")
		}
	}
	for _, key := range knownKeys(t, readConfig, "policies: [KEY]") {
		facts.Offer("policy key "+key, "exists")
	}
	for _, key := range knownKeys(t, readSessions, "sessions: [KEY]") {
		facts.Offer("session key "+key, "exists")
	}
}

// knownKeys puts an unknown key in the place of KEY. The reader then lists the keys that it knows there.
func knownKeys(t *testing.T, read func([]byte) error, document string) []string {
	t.Helper()
	err := read([]byte(strings.Replace(document, "KEY", "{zzzzzzzzzzzzzzzzzzzzzzzz: 1}", 1)))
	if err == nil {
		t.Fatalf("an unknown key is accepted in %q", document)
	}
	_, list, found := strings.Cut(err.Error(), "the known ones are ")
	if !found {
		t.Fatalf("the error does not list the known keys: %v", err)
	}
	return strings.Split(list, ", ")
}

func describeVariables(t *testing.T, facts compat.Facts) {
	for reader, flags := range map[string]*pflag.FlagSet{
		"serve":                          serveCommand().Flags(),
		"the commands that call the API": addRemote(new(pflag.FlagSet)).flags,
	} {
		must(0, settings.FromEnvironment(flags, func(variable string) string {
			facts.Offer("variable "+variable, "is read by %s", reader)
			return ""
		}))
	}
	for _, kind := range []string{adminToken, readToken, clientToken} {
		t.Setenv(settings.Variable(kind), secret)
		if slices.Contains(must(readTokens(kind, "")), secret) {
			facts.Offer("variable "+settings.Variable(kind), "holds a token")
		}
	}
	t.Setenv("OVS_RUNDIR", "elsewhere")
	if ovsclient.RunDir() == "elsewhere" {
		facts.Offer("variable OVS_RUNDIR", "names the folder of Open vSwitch's sockets")
	}
}

func inputFile(name string) string { return filepath.Join("testdata", "inputs", name) }

// describeFiles gives each reader a sample that uses all of its keys.
func describeFiles(t *testing.T, facts compat.Facts) {
	readAnswer := func(text []byte) error {
		problem, err := modafile.Parse(must(os.ReadFile(inputFile("problem.json"))))
		if err == nil {
			_, err = modafile.ParseAnswer(problem, text)
		}
		return err
	}
	for name, read := range map[string]func([]byte) error{
		"config.yaml":          readConfig,
		"sessions.yaml":        readSessions,
		"topology.yaml":        errorOf(topofile.Parse),
		"problem.json":         errorOf(parseValidProblem),
		"work-conserving.json": errorOf(parseValidProblem),
		"answer.json":          readAnswer,
	} {
		if err := facts.Input(name, must(os.ReadFile(inputFile(name))), read); err != nil {
			t.Fatal(err)
		}
	}
}
