-- Jobs that are set aside until a time or a message. The node decides what each wait gives, and stores that as a step.
-- Storage only keeps a job's messages, among its steps, and wakes the job.
--#include fleet/nodes
--#include jobs/states
--#export Waits

Waits = {}

function Waits.setAside(job, wait)
  local status, wantsMessage = job.status, wait.labels[1] ~= nil
  status.attemptStart = wait.attemptStart
  if wantsMessage and (status.messages or 0) > wait.seen then return States.makeReady(job) end
  status.waitsFor, status.dueAt = wait.labels, wait['until']
  if wantsMessage then States.awaitMessage(job) else States.enqueue(job) end
end

function Waits.send(job, command)
  local status, key = job.status, K.steps .. job.id
  if FINAL[status.state] then return false end
  local index, unread, unreadBytes = (status.messages or 0) + 1, status.unread or 0, status.unreadBytes or 0
  local record = command.key and '\1=' .. command.key or '\1#' .. index
  if command.key and call('HEXISTS', key, record) == 1 then return true end
  if unread >= MAX_UNREAD or unreadBytes >= MAX_UNREAD_BYTES then return false end
  call('HSET', key, record, cjson.encode({
    label = record, index = index, state = 'running', startedAt = now, message = command.label, value = command.value,
  }))
  status.messages, status.unread, status.unreadBytes = index, unread + 1, unreadBytes + #command.value
  status.hasSteps, job.changed = true, true
  for _, label in ipairs(status.waitsFor or NOTHING) do
    if label == command.label and status.waitsFor then States.makeReady(job) end
  end
  local node = job.owner and Nodes.get(job.owner)
  if node then
    node.messaged = node.messaged or {}
    node.messaged[job.id], node.changed, wakeOthers = true, true, true
  end
  return true
end

-- The record stays, without its value, so that its key is still known.
function Waits.markRead(job, record)
  local status, key = job.status, K.steps .. job.id
  local message = cjson.decode(call('HGET', key, record) or '{}')
  if not message.message or message.state ~= 'running' then return end
  status.unread = status.unread > 1 and status.unread - 1 or nil
  status.unreadBytes = status.unread and status.unreadBytes - #message.value
  message.state, message.value = 'completed', nil
  call('HSET', key, record, cjson.encode(message))
end
