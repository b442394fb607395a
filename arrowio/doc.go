// Package arrowio converts between rows and the forms in which they travel.
//
// A [Topic] writes Kafka messages as Arrow, and reads them as Arrow or JSON. A [Reader] streams
// rows from a user's file, and [Export] writes a file that loads as the same rows.
package arrowio
