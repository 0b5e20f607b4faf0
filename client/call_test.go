package client

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
)

func TestAServerThatGivesNoAnswerMayNotBeRunning(t *testing.T) {
	for err, want := range map[error]bool{
		io.EOF: true, io.ErrUnexpectedEOF: true, syscall.ECONNREFUSED: true, errors.New("http: server closed idle connection"): true,
		&tls.CertificateVerificationError{Err: errors.New("unknown authority")}: false, http.ErrSchemeMismatch: false, context.Canceled: false,
	} {
		if text := (&unreachable{"127.0.0.1:8653", err}).Error(); strings.Contains(text, "running?") != want || !strings.Contains(text, err.Error()) {
			t.Errorf("%v was reported as %q", err, text)
		}
	}
}
