// Command importer uses Cairn's public packages from another module.
package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"strconv"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/stream"
)

func main() {
	ctx, name := context.Background(), os.Args[1]
	c := must(client.New(client.Config{
		NATS:  os.Getenv("CAIRN_NATS"),
		Kafka: stream.Config{Brokers: []string{os.Getenv("CAIRN_KAFKA")}},
	}))
	defer c.Close()
	schema := must(c.Status(ctx, name, client.Receipt{})).Schema
	rows := make([]index.Row, 20)
	for i := range rows {
		rows[i] = index.Row{ID: strconv.Itoa(i), Vector: make([]float32, schema.Dim)}
		rows[i].Vector[0] = float32(i)
	}

	tail := must(index.New(schema, nil))
	if err := tail.Apply(rows); err != nil {
		log.Fatal(err)
	}
	var file bytes.Buffer
	if err := build.Write(ctx, &file, schema, tail.Table(), build.Options{}); err != nil {
		log.Fatal(err)
	}
	built := must(index.New(schema, must(index.Load(file.Bytes()))))
	fmt.Println("library:", must(built.Search(ctx, rows[7].Vector, index.Query{K: 1}))[0].ID)

	receipt := must(c.Put(ctx, name, rows))
	reply := must(c.Search(ctx, name, client.Query{Vector: rows[7].Vector, K: 1, After: receipt}))
	fmt.Println("client:", reply.Results[0].Hits[0].ID)
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
