export type ErrorCode =
  | 'INVALID_OPTION'
  | 'INVALID_VALUE'
  | 'INVALID_ARGS'
  | 'INVALID_FLOW'
  | 'PAYLOAD_TOO_LARGE'
  | 'DUPLICATE_JOB'
  | 'DUPLICATE_DEFINITION'
  | 'JOB_FILE'
  | 'UNKNOWN_JOB'
  | 'UNSUPPORTED'
  | 'ENQUEUE_TIMEOUT'
  | 'STOPPED'
  | 'LISTEN_FAILED'
  | 'NAME_TAKEN'
  | 'AUTH_FAILED'
  | 'VERSION_MISMATCH'
  | 'PROTOCOL'
  | 'NODE_UNAVAILABLE'
  | 'STORAGE_UNAVAILABLE'
  | 'STORAGE_FULL'
  | 'STORAGE_FAILED'
  | 'JOB_TIMEOUT'
  | 'JOB_CANCELLED'
  | 'JOB_DESTROYED'
  | 'JOB_EXPIRED'
  | 'JOB_CRASHED'
  | 'JOB_UNREADABLE'
  | 'JOB_LOST'
  | 'JOB_WAITING'
  | 'INBOX_FULL'
  | 'NEED_FAILED'
  | 'CHILD_FAILED'
  | 'THREAD_DIED'
  | 'LEASE_LOST'
  | 'SHUTDOWN'
  | 'WEBHOOK_FAILED'
  | 'FATAL'
  | 'RETRY'
  | 'PAUSE';

/**
 * Makes `instanceof` hold for this class across copies of the package, of which a bundler or Jest may load several.
 * It does not carry over to a subclass: one of the app's keeps the ordinary `instanceof`.
 */
export function shareAcrossCopies(errorClass: { prototype: Error }, name: string): void {
  const mark = Symbol.for(`job-reactor.error.${name}`);
  Object.defineProperty(errorClass.prototype, mark, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (Function.prototype[Symbol.hasInstance].call(this, value)) return true;
      if (this !== errorClass || typeof value !== 'object' || value === null) return false;
      return mark in (Object.getPrototypeOf(value) ?? {});
    },
  });
}

/** Every error of ours. Match on `code`, which is stable; messages may be reworded. */
export class JobReactorError extends Error {
  override name = 'JobReactorError';
  readonly code: ErrorCode;
  /** The job that it is about. After an `ENQUEUE_TIMEOUT`, enqueue again with this as the option `id`. */
  declare readonly id?: string;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown; id?: string }) {
    super(message, options);
    this.code = code;
    if (options?.id !== undefined) this.id = options.id;
  }
}

shareAcrossCopies(JobReactorError, 'JobReactorError');

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is JobReactorError {
  return error instanceof JobReactorError && codes.includes(error.code);
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  // A refused connection to a name with two addresses is an AggregateError with no message of its own.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
