package table

import (
	"fmt"
	"slices"
	"strings"
)

// refuseSpark finds Spark's VectorUDT, whose list of values is a vector only in the rows that are dense.
// Once another column is chosen as the vector, its members are fields like any others.
func refuseSpark(cols []Column, vectorColumn string) error {
	for i, c := range cols {
		name, ok := strings.CutSuffix(c.Name, ".type")
		isPart := func(c Column, part string) bool { return c.Name == name+part }
		if ok && (vectorColumn == "" || vectorColumn == name) &&
			slices.EqualFunc(cols[i+1:min(i+4, len(cols))], []string{".size", ".indices", ".values"}, isPart) {
			return fmt.Errorf("column %.64q is Spark's VectorUDT: convert it with vector_to_array, or choose with "+
				"--vector-column, which may be %.64q if every vector is dense", name, name+".values")
		}
	}
	return nil
}
