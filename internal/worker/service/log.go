package service

import (
	"io"
	"log/slog"

	"github.com/alecthomas/kong"

	"github.com/cairn-search/cairn/internal/config"
)

// Flags are the flags that every program has.
type Flags struct {
	Version   kong.VersionFlag `env:"-" help:"Print the version."`
	LogLevel  slog.Level       `group:"Logging" default:"${log_level=info}" placeholder:"LEVEL" help:"Least level to log: debug, info, warn or error."`
	LogFormat string           `group:"Logging" default:"text" enum:"text,json" placeholder:"FORMAT" help:"Log as text or json."`
}

// Logger returns the logger that the flags ask for. It hides the credentials in URLs.
func (f Flags) Logger(w io.Writer) *slog.Logger {
	opts := &slog.HandlerOptions{Level: f.LogLevel, ReplaceAttr: redact}
	if f.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

func redact(_ []string, a slog.Attr) slog.Attr {
	switch v := a.Value.Any().(type) {
	case string:
		return slog.String(a.Key, config.Redact(v))
	case error:
		return slog.String(a.Key, config.Redact(v.Error()))
	}
	return a
}
