// Modacast admits multicast sessions with delay and skew bounds to an OpenFlow
// network, and keeps those bounds.
//
// This package owns the command line: flags, output and exit statuses. The commands call
// other packages for their work. serve runs package plugin and the servers in internal/server,
// the commands that talk to a server use package client, and the others use package solver,
// internal/cli and internal/planning.
//
// A command runs on the main goroutine, with a context that a signal cancels. serve starts
// further goroutines, which service.go describes.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/plaintext"
)

const (
	exitFailed  = 1
	exitUsage   = 2
	exitRefused = 3
)

// exit is an error that carries the program's exit status. If err is nil, the command has already printed
// its result, and no message is printed.
type exit struct {
	status int
	err    error
}

func (e exit) Error() string { return fmt.Sprint(e.err) }

func badInput(err error) error { return exit{exitUsage, err} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// Stop catching signals after the first, so that a second signal ends the program at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// rootCommand builds the tree of all commands.
func rootCommand(out *output) *cobra.Command {
	root := &cobra.Command{
		Use: "modacast", Short: "Multicast with delay and skew bounds on OpenFlow switches", SilenceErrors: true, SilenceUsage: true,
		Version: version(), PersistentPreRunE: checkEnvironment,
	}
	root.PersistentFlags().BoolVar(&out.json, "json", false, "print JSON")
	root.AddCommand(serveCommand(), agentCommand(), sessionCommand(out), eventsCommand(out), demoCommand(out), solveCommand(out), verifyCommand(out), lpCommand(),
		topoCommand(out), treeCommand(out), planCommand(out), simulateCommand(out), doctorCommand(out))
	root.AddCommand(applyCommand(out), purgeCommand(out), calibrateCommand(out), measureCommand(out))
	completeChoices(root)
	root.SetFlagErrorFunc(suggestFlag)
	root.SetVersionTemplate("modacast {{.Version}}\n")
	return root
}

// run executes a command line, and returns the exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	stdout = plaintext.Writer{To: stdout}
	stderr = plaintext.Writer{To: stderr}
	root := rootCommand(&output{w: stdout})
	root.SetArgs(joinHold(args))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)

	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	ending, ran := errors.AsType[exit](err)
	if !ran {
		ending = exit{exitUsage, fmt.Errorf("%w\nSee '%s --help'", err, command.CommandPath())}
	}
	if ending.err != nil {
		fmt.Fprintln(stderr, "modacast:", ending.err)
	}
	return ending.status
}

// action wraps a command's function, and gives exitFailed to each of its errors that has no exit status yet.
// An error that reaches [run] without a status must then come from cobra, and is reported as a usage error.
func action(do func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := do(cmd, args)
		if _, marked := errors.AsType[exit](err); err == nil || marked {
			return err
		}
		if cmd.Context().Err() != nil && errors.Is(err, context.Canceled) {
			err = errors.New("interrupted")
		}
		return exit{exitFailed, err}
	}
}
