// Command stack starts real Kafka, S3 and NATS on loopback and runs a command
// against them, with the CAIRN_* and AWS_* variables set; STACK_* variables
// describe Kafka's secured listeners. Without a command it runs until interrupted.
//
//	go run ./internal/testkit/teststack/cmd/stack [-workers] [COMMAND...]
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

var workers = flag.Bool("workers", false, "also build the programs, put them on PATH, and run ingest, builder and query")

func main() {
	flag.Parse()
	if err := run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "stack:", err)
		os.Exit(1)
	}
}

func run(argv []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	stack, err := teststack.Start(teststack.Options{})
	if err != nil {
		return err
	}
	defer stack.Close()
	env := append(stack.Env("store"),
		"STACK_KAFKA_SASL="+stack.Kafka.SASLAddr,
		"STACK_KAFKA_MTLS="+stack.Kafka.MTLSAddr,
		"STACK_KAFKA_USER="+teststack.KafkaAdmin,
		"STACK_KAFKA_PASSWORD="+stack.Kafka.Password,
		"STACK_CA="+stack.Certs.CAFile,
		"STACK_CERT="+stack.Certs.CertFile,
		"STACK_KEY="+stack.Certs.KeyFile,
	)

	if *workers {
		bin, err := teststack.Binaries()
		if err != nil {
			return err
		}
		if err := os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
			return err
		}
		for _, argv := range [][]string{{"ingest", "--admin"}, {"builder"}, {"query"}} {
			worker, err := teststack.Spawn(filepath.Join(stack.Dir, argv[0]+".log"), append(env, "XDG_CACHE_HOME="+stack.Dir), argv...)
			if err != nil {
				return err
			}
			defer worker.Kill()
		}
	}
	if len(argv) == 0 {
		fmt.Println("export " + strings.Join(env, "\nexport "))
		fmt.Fprintln(os.Stderr, "Ready; logs are in", stack.Dir)
		<-ctx.Done()
		return nil
	}
	cmd := teststack.Command(ctx, env, argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd.Run()
}
