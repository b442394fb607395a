// Command cairn is the operator's command line.
package main

import (
	"os"

	"github.com/cairn-search/cairn/internal/cli"
	"github.com/cairn-search/cairn/internal/worker/service"
)

func main() {
	ctx, stop := service.SignalContext()
	code := cli.Main(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}
