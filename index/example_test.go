package index_test

import (
	"context"
	"fmt"
	"log"

	"github.com/cairn-search/cairn/index"
)

func Example() {
	x, err := index.New(index.Schema{Dim: 2, Metric: index.L2}, nil)
	if err != nil {
		log.Fatal(err)
	}
	err = x.Apply([]index.Row{
		{ID: "apple", Vector: []float32{0, 1}, Fields: map[string]any{"colour": "red"}},
		{ID: "lime", Vector: []float32{0, 0}, Fields: map[string]any{"colour": "green"}},
		{ID: "cherry", Vector: []float32{2, 0}, Fields: map[string]any{"colour": "red"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	red, err := index.ParseFilter([]byte(`{"colour": "red"}`))
	if err != nil {
		log.Fatal(err)
	}
	hits, err := x.Search(context.Background(), []float32{0, 0}, index.Query{K: 2, Filter: red})
	if err != nil {
		log.Fatal(err)
	}
	for _, h := range hits {
		fmt.Println(h.ID, h.Distance)
	}
	// Output:
	// apple 1
	// cherry 4
}
