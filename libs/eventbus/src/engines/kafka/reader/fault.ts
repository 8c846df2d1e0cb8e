import { explain, isTransient } from '../client/failures.js';

/** Long enough for a leader or a coordinator to move. */
const GRACE_MS = 3_000;

/** A failure that is being retried. One that is expected to pass counts as a crash only if it does not. */
export class Fault {
  /** In a row. */
  failures = 0;
  private message = '';
  private crashesAt = Infinity;

  constructor(
    private readonly subject: string,
    private readonly report: (message: string) => void,
  ) {}

  get crash(): string | undefined {
    return this.failures > 0 && performance.now() >= this.crashesAt ? this.message : undefined;
  }

  note(error: unknown): void {
    this.failures++;
    this.message = `${this.subject}: ${explain(error)}`;
    this.crashesAt = Math.min(this.crashesAt, performance.now() + (isTransient(error) ? GRACE_MS : 0));
    if (this.crash !== undefined) this.report(this.message);
  }

  clear(): void {
    this.failures = 0;
    this.crashesAt = Infinity;
  }
}
