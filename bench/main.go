// Command bench measures Cairn's programs, as processes on loopback that it starts and stops itself:
//
//	go run ./bench WORKLOAD [flags] DIR
//
// Figures go to standard output, and progress to standard error. README.md lists the workloads and their methods.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/cairn-search/cairn/bench/workload"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := workload.Run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}
