package protocol

import (
	"fmt"
	"slices"
)

// Audits is the part of a [Status] that says what recall searches get.
type Audits struct {
	LiveRecall LiveRecall `json:"live_recall"`
	// WorstRecall is the kind of search that does worst against its target. It is nil until some kind has had enough audits.
	WorstRecall *KindRecall    `json:"worst_recall,omitempty"`
	Raised      []RaisedEffort `json:"raised,omitempty"`
}

// KindRecall is the mean recall and target of one kind of search, in its recent audits.
type KindRecall struct {
	Kind    string  `json:"kind"`
	Recall  float64 `json:"recall"`
	Target  float64 `json:"target"`
	Queries int     `json:"queries"`
}

// RaisedEffort is a kind of search that missed its target, and now walks with Reach times the calibrated reach.
type RaisedEffort struct {
	Kind  string  `json:"kind"`
	Reach float64 `json:"reach"`
}

// Merge takes in what another shard's worker found.
func (a *Audits) Merge(other Audits) {
	a.LiveRecall.merge(other.LiveRecall)
	if own, w := a.WorstRecall, other.WorstRecall; own == nil || w != nil && w.Recall-w.Target < own.Recall-own.Target {
		a.WorstRecall = w
	}
	for _, r := range other.Raised {
		if i := slices.IndexFunc(a.Raised, func(own RaisedEffort) bool { return own.Kind == r.Kind }); i < 0 {
			a.Raised = append(a.Raised, r)
		} else {
			a.Raised[i].Reach = max(a.Raised[i].Reach, r.Reach)
		}
	}
}

// LiveRecall is the mean recall of the searches at the default target, and how many recent audits it rests on.
// Recall means nothing while Queries is 0, and is null in JSON.
type LiveRecall struct {
	Recall  float64 `json:"recall"`
	Queries int     `json:"queries"`
}

// MarshalJSON writes the recall to four decimals, which is more than audits can tell.
func (l LiveRecall) MarshalJSON() ([]byte, error) {
	if l.Queries == 0 {
		return []byte(`{"recall":null,"queries":0}`), nil
	}
	return fmt.Appendf(nil, `{"recall":%.4f,"queries":%d}`, l.Recall, l.Queries), nil
}

// Each worker estimates the whole collection's recall, from a sample of the same searches, so their numbers are not added.
func (l *LiveRecall) merge(other LiveRecall) {
	if other.Queries > 0 {
		l.Recall += (other.Recall - l.Recall) * float64(other.Queries) / float64(l.Queries+other.Queries)
		l.Queries = max(l.Queries, other.Queries)
	}
}
