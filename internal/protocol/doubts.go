package protocol

import (
	"fmt"

	"github.com/dustin/go-humanize/english"

	"github.com/cairn-search/cairn/index"
)

// doubtProblems says what each doubt means, and its cure. Each takes the ids and the collection's name.
var doubtProblems = []struct {
	doubt index.Doubts
	text  string
}{
	{index.Withheld, "the last write was rejected for %s, and no row is served in its place: 'cairn rejects %s' says why; correct the row at its source"},
	{index.Incomplete, "large values may be missing for %[1]s, because a change event left them out and there was no earlier row to take them from, " +
		"as after a change of key: give the table REPLICA IDENTITY FULL, or use Debezium's ReselectColumnsPostProcessor, and write those rows again"},
	{index.UnsureNull, "a vector or an array was kept for %[1]s, and may have been removed, because the change events have null both for that and for a " +
		"large value that did not change: give the table REPLICA IDENTITY FULL and write those rows again, or use Debezium's " +
		"ReselectColumnsPostProcessor and create the collection with --null-vector clear, which flattened events need with either cure"},
	{index.Unordered, "writes came in more than one partition for %[1]s, so only clocks have ordered them: have every producer send an id to the " +
		"partition that Cairn's clients do, or use a topic of one partition, and then write those ids again after a minute, or delete them"},
}

// DoubtProblems has a sentence for each way in which some rows are known to be in doubt.
func DoubtProblems(collection string, counts index.DoubtCounts) (problems []string) {
	for _, p := range doubtProblems {
		doubted := counts.Of(p.doubt)
		ids := english.Plural(doubted.IDs, "id", "")
		if doubted.Example != "" {
			ids += fmt.Sprintf(" (such as %.64q)", doubted.Example)
		}
		if doubted.IDs > 0 {
			problems = append(problems, fmt.Sprintf(p.text, ids, collection))
		}
	}
	return problems
}
