// Checks a script against two limits of Lua 5.1's compiler, which Redis would enforce only when it loads the script.
// luacheck knows neither, and the build cannot count on having Lua, so this follows the scopes from the tokens alone.

const MAX_LOCALS = 200;
const MAX_UPVALUES = 60;
/** A `for` loop keeps its state in three locals that have no name in the source. */
const LOOP_STATE = ['(for)', '(for)', '(for)'];

/** A long string or long comment, a comment, a string, a number, a word, or an operator. */
const TOKEN = /(?:--)?\[(=*)\[[^]*?\]\1\]|--.*|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\d[\w.]*|\w+|\.{2,3}|[=~<>]=|\S/g;

/**
 * @typedef {object} LuaFunction
 * @property {string} header The line that it starts on.
 * @property {number} locals The most that it has in scope at once.
 * @property {Set<object>} upvalues
 *
 * @typedef {{ opener: string, owner: LuaFunction, variables: Array<{ name: string }> }} Scope
 */

/**
 * @param {string} source
 * @returns {LuaFunction[]}
 */
function measureFunctions(source) {
  const matches = [...source.matchAll(TOKEN)].filter(([text]) => !text.startsWith('--'));
  const tokens = matches.map(([text]) => text);
  /** @type {LuaFunction[]} */
  const functions = [{ header: 'the script itself', locals: 0, upvalues: new Set() }];
  /** @type {Scope[]} */
  const scopes = [{ opener: 'function', owner: functions[0], variables: [] }];
  const current = () => scopes[scopes.length - 1];
  let at = 0;

  /** @type {(opener: string, owner?: LuaFunction) => void} */
  const open = (opener, owner = current().owner) => void scopes.push({ opener, owner, variables: [] });

  /** @param {string[]} names */
  function declare(names) {
    const { owner, variables } = current();
    variables.push(...names.map((name) => ({ name })));
    const inScope = scopes.flatMap((scope) => (scope.owner === owner ? scope.variables : []));
    owner.locals = Math.max(owner.locals, inScope.length);
  }

  /**
   * A variable of an outer function is an upvalue of every function between that one and its use.
   * @param {string} name
   */
  function use(name) {
    const depth = scopes.findLastIndex(({ variables }) => variables.some((each) => each.name === name));
    const variable = scopes[depth]?.variables.findLast((each) => each.name === name);
    if (!variable) return;
    for (const { owner } of scopes.slice(depth)) if (owner !== scopes[depth].owner) owner.upvalues.add(variable);
  }

  /** Reads the comma-separated names that follow the current token. */
  function readNames() {
    const names = [];
    do {
      names.push(tokens[at + 1]);
      at += 2;
    } while (tokens[at] === ',');
    at--;
    return names;
  }

  function openFunction() {
    const { index } = matches[at];
    const header = source.slice(source.lastIndexOf('\n', index) + 1).split('\n', 1)[0];
    const name = tokens.slice(at + 1, tokens.indexOf('(', at));
    if (tokens[at - 1] === 'local') declare(name);
    else use(name[0]);
    const owner = { header: header.trim(), locals: 0, upvalues: new Set() };
    functions.push(owner);
    open('function', owner);
    if (name.includes(':')) declare(['self']);
    at += name.length + 1;
    if (tokens[at + 1] !== ')') declare(readNames());
  }

  for (; at < tokens.length; at++) {
    const token = tokens[at];
    const isField =
      tokens[at - 1] === '.' || tokens[at - 1] === ':' || (current().opener === '{' && tokens[at + 1] === '=');
    if (['end', 'until', 'else', 'elseif', '}'].includes(token)) scopes.pop();
    if (['then', 'else', 'repeat', '{'].includes(token)) open(token);
    else if (token === 'function') openFunction();
    else if (token === 'local' && tokens[at + 1] !== 'function') declare(readNames());
    else if (token === 'for') {
      open('for');
      declare([...LOOP_STATE, ...readNames()]);
    } else if (token === 'do') {
      // The `do` of a `for` loop belongs to the scope that the loop has opened.
      if (current().opener === 'for') current().opener = 'do';
      else open('do');
    } else if (!isField && /^[a-z_]/i.test(token)) use(token);
  }
  return functions;
}

/**
 * A sentence for each function that is over a limit.
 * @param {string} source
 */
export function limitProblems(source) {
  return measureFunctions(source).flatMap(({ header, locals, upvalues: { size } }) => [
    ...(locals > MAX_LOCALS
      ? [`\`${header}\` has ${locals} locals, and Lua allows ${MAX_LOCALS}; export fewer names`]
      : []),
    ...(size > MAX_UPVALUES
      ? [`\`${header}\` uses ${size} outer locals, and Lua allows ${MAX_UPVALUES}; split it`]
      : []),
  ]);
}
