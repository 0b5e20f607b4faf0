package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/client"
)

func purgeCommand(out *output) *cobra.Command {
	var sure bool
	cmd := &cobra.Command{
		Use: "purge", Short: "Remove everything of modacast's from the network, and stop the server", Args: cobra.NoArgs,
		Long: "Have the server remove every session, from its store too, and its rules and queues from the connected\n" +
			"switches, embedded forwarding included. Fixed queues stay. The server then exits.",
	}
	server := addRemote(cmd.Flags())
	cmd.Flags().BoolVarP(&sure, "yes", "y", false, "do not ask first, as it does on a terminal")
	cmd.RunE = server.action(func(cmd *cobra.Command, _ []string) error {
		if !sure && isTerminal(cmd.InOrStdin()) {
			fmt.Fprintf(cmd.ErrOrStderr(), "Remove every session and stop the server? [y/N] ")
			if !confirmed(cmd.Context(), cmd.InOrStdin()) {
				return errors.New("nothing was removed")
			}
		}
		purged, err := server.Purge(cmd.Context())
		return answer(out, purged, err, func(w io.Writer, purged client.Purged) { fmt.Fprintln(w, purged.Status) })
	})
	return cmd
}

func isTerminal(in io.Reader) bool {
	file, ok := in.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ)
	return err == nil
}

// confirmed reads a line, and reports whether the user answered yes. An interrupt counts as no.
func confirmed(ctx context.Context, in io.Reader) bool {
	replies := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(in).ReadString('\n')
		replies <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		return false
	case reply := <-replies:
		return reply == "y" || reply == "yes"
	}
}
