package client_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/stream"
)

// This needs `cairn dev`, the variables in its env file, and `cairn create products --dim 2`.
func Example() {
	ctx := context.Background()
	c, err := client.New(client.Config{
		NATS:  os.Getenv("CAIRN_NATS"),
		Kafka: stream.Config{Brokers: []string{os.Getenv("CAIRN_KAFKA")}},
	})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	receipt, err := c.Put(ctx, "products", []client.Row{
		{ID: "boot", Vector: []float32{1, 0}, Fields: map[string]any{"colour": "red", "price": 80}},
		{ID: "sock", Vector: []float32{1, 1}, Fields: map[string]any{"colour": "blue", "price": 5}},
		{ID: "hat", Vector: []float32{0, 3}, Fields: map[string]any{"colour": "red", "price": 20}},
	})
	if err != nil {
		log.Panic(err)
	}
	reply, err := c.Search(ctx, "products", client.Query{
		Vector: []float32{1, 0},
		Filter: map[string]any{"price": map[string]any{"$lt": 30}},
		Fields: []string{"colour"},
		After:  receipt,
	})
	if err != nil {
		log.Panic(err)
	}
	for _, hit := range reply.Results[0].Hits {
		fmt.Println(hit.ID, hit.Distance, hit.Fields["colour"])
	}

	receipt, err = c.Delete(ctx, "products", "sock")
	if err != nil {
		log.Panic(err)
	}
	got, err := c.Get(ctx, "products", client.Lookup{IDs: []string{"hat", "sock"}, After: receipt})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(got.Rows[0].Vector, got.Missing)
	// Output:
	// sock 1 blue
	// hat 10 red
	// [0 3] [sock]
}

// A patch changes some of a row. This needs `cairn create stock --dim 2`.
func ExampleClient_Patch() {
	ctx := context.Background()
	c, err := client.New(client.Config{
		NATS:  os.Getenv("CAIRN_NATS"),
		Kafka: stream.Config{Brokers: []string{os.Getenv("CAIRN_KAFKA")}},
	})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	_, err = c.Put(ctx, "stock", []client.Row{
		{ID: "boot", Vector: []float32{1, 0}, Fields: map[string]any{"colour": "red", "price": 80, "new": true}},
		{ID: "cap", NoVector: true, Fields: map[string]any{"price": 12}},
	})
	if err != nil {
		log.Panic(err)
	}
	receipt, err := c.Patch(ctx, "stock", []client.Row{
		{ID: "boot", Fields: map[string]any{"price": 60, "new": nil}}, // nil removes a field
		{ID: "cap", Vector: []float32{0, 1}},
	})
	if err != nil {
		log.Panic(err)
	}
	got, err := c.Get(ctx, "stock", client.Lookup{IDs: []string{"boot", "cap"}, After: receipt})
	if err != nil {
		log.Panic(err)
	}
	for _, row := range got.Rows {
		fmt.Println(row.ID, row.Vector, row.Fields)
	}
	// Output:
	// boot [1 0] map[colour:red price:60]
	// cap [0 1] map[price:12]
}

// A client that only reads needs no Kafka settings.
func ExampleClient_Search_errors() {
	c, err := client.New(client.Config{NATS: os.Getenv("CAIRN_NATS")})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	_, err = c.Search(context.Background(), "products", client.Query{Vector: []float32{1, 2, 3}})
	fmt.Println(errors.Is(err, client.ErrBadRequest), err)
	// Output: true vector has 3 dimensions, want 2
}

func ExampleNew_credentials() {
	c, err := client.New(client.Config{
		NATS:        "tls://nats.example.com:4222",
		NATSOptions: []nats.Option{nats.RootCAs("ca.pem"), nats.UserCredentials("search.creds")},
		Kafka: stream.Config{
			Brokers:   []string{"kafka.example.com:9093"},
			TLS:       &tls.Config{MinVersion: tls.VersionTLS12},
			Mechanism: "scram-sha-512", User: "loader", Password: os.Getenv("KAFKA_PASSWORD"),
		},
	})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
}
